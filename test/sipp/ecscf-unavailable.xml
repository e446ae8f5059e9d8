<?xml version="1.0" encoding="UTF-8"?>
<!--
  Passes health probes, and answers each call with 503.

  sipp -sf ecscf-unavailable.xml -i ECSCF_ADDRESS -p ECSCF_PORT
-->
<scenario name="E-CSCF that takes no calls">
  <recv request="OPTIONS" optional="true" next="standalone"/>
  <recv request="INVITE"/>
  <send><![CDATA[
SIP/2.0 503 Service Unavailable
[last_Via:]
[last_From:]
[last_To:];tag=[pid]p[call_number]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

]]></send>
  <recv request="ACK" next="end"><action><log message="503 acknowledged"/></action></recv>
  <label id="standalone"/>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:];tag=[pid]p[call_number]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

]]></send>
  <label id="end"/>
</scenario>
