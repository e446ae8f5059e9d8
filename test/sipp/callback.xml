<?xml version="1.0" encoding="UTF-8"?>
<!--
  Calls back the identity that the PSAP was given. Run phone.xml where the phone was.

  sipp -sf callback.xml -s tel:+447700900001 -i TRUSTED_ADDRESS -m 1 CORE_LISTENER
-->
<scenario name="PSAP callback">
  <send retrans="500" start_rtd="setup"><![CDATA[
INVITE [service] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: <sip:psap@psap.example>;tag=[pid]u[call_number]
To: <[service]>
Call-ID: [call_id]
CSeq: 1 INVITE
Contact: <sip:psap@[local_ip]:[local_port];transport=[transport]>
Priority: psap-callback
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP[media_ip_type] [media_ip]
s=-
c=IN IP[media_ip_type] [media_ip]
t=0 0
m=audio 40000 RTP/AVP 104
b=AS:41
a=rtpmap:104 AMR-WB/16000/1
a=sendrecv
]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rtd="setup" rrs="true"/>
  <send><![CDATA[
ACK [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <sip:psap@psap.example>;tag=[pid]u[call_number]
To: <[service]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 1 ACK
Content-Length: 0

]]></send>
  <pause/>
  <send retrans="500"><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <sip:psap@psap.example>;tag=[pid]u[call_number]
To: <[service]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 2 BYE
Content-Length: 0

]]></send>
  <recv response="200"/>
</scenario>
