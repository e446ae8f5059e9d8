<?xml version="1.0" encoding="UTF-8"?>
<!--
  A home subscriber registers in the GIBA form. Run registrar.xml as the I-CSCF.

  sipp -sf register.xml -s USER -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="Normal registration">
  <send retrans="500"><![CDATA[
REGISTER sip:home.test SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: <sip:[service]@home.test>;tag=[pid]u[call_number]
To: <sip:[service]@home.test>
Call-ID: [call_id]
CSeq: 1 REGISTER
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport]>
Expires: 600000
Supported: path
Content-Length: 0

]]></send>
  <recv response="200"/>
</scenario>
