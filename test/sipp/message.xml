<?xml version="1.0" encoding="UTF-8"?>
<!--
  An unregistered phone sends a MESSAGE to urn:service:sos.

  sipp -sf message.xml -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="Emergency text">
  <send retrans="500"><![CDATA[
MESSAGE urn:service:sos SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>
Call-ID: [call_id]
CSeq: 1 MESSAGE
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
Content-Type: text/plain
Content-Length: [len]

This is a test.
]]></send>
  <recv response="200"/>
</scenario>
