<?xml version="1.0" encoding="UTF-8"?>
<!--
  Accepts every REGISTER, the reg-event SUBSCRIBE and health probes.

  sipp -sf registrar.xml -i ICSCF_ADDRESS -p ICSCF_PORT
-->
<scenario name="I-CSCF and registrar that accept">
  <recv request="OPTIONS" optional="true" next="accept"/>
  <recv request="SUBSCRIBE" optional="true" next="accept"/>
  <recv request="REGISTER"/>
  <label id="accept"/>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:];tag=[pid]r[call_number]
[last_Call-ID:]
[last_CSeq:]
[last_Path:]
[last_Contact:]
Expires: 3600
Content-Length: 0

]]></send>
</scenario>
