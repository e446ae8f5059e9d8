<?xml version="1.0" encoding="UTF-8"?>
<!--
  Challenges with a MILENAGE test vector of TS 35.208, and accepts the answer if the P-CSCF
  says that it came protected. With -trace_logs it logs the answer.

  sipp -sf registrar-aka.xml -i ICSCF_ADDRESS -p ICSCF_PORT
-->
<scenario name="I-CSCF and registrar with IMS AKA">
  <recv request="OPTIONS" optional="true" next="accept"/>
  <recv request="SUBSCRIBE" optional="true" next="accept"/>
  <recv request="REGISTER"/>
  <send><![CDATA[
SIP/2.0 401 Unauthorized
[last_Via:]
[last_From:]
[last_To:];tag=[pid]r[call_number]
[last_Call-ID:]
[last_CSeq:]
WWW-Authenticate: Digest realm="home.test", nonce="wA1gMQPc7lLER4EZSUIC6Dn5bNmAD68XXfWzGAfiWLA=", algorithm=AKAv1-MD5, ck="58c433ff7a7082acd424220f2b67c556", ik="21a8c1f929702adb3e738488b9f5c5da"
Content-Length: 0

]]></send>
  <recv request="REGISTER">
    <action>
      <ereg regexp=".*integrity-protected=.yes.*" search_in="hdr" header="Authorization:" check_it="true" assign_to="answer"/>
      <log message="[$answer]"/>
    </action>
  </recv>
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
P-Associated-URI: <sip:dana@home.test>, <tel:+447700900021>
Content-Length: 0

]]></send>
</scenario>
