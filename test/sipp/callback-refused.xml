<?xml version="1.0" encoding="UTF-8"?>
<!--
  Passes on 403, 404, 480 or 503, and logs which (-trace_logs).

  sipp -sf callback-refused.xml -s tel:+447700900001 -i ADDRESS -m 1 CORE_LISTENER
-->
<scenario name="PSAP callback refused">
  <send retrans="500"><![CDATA[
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
  <recv response="403" optional="true" next="refused"><action><log message="403"/></action></recv>
  <recv response="404" optional="true" next="refused"><action><log message="404"/></action></recv>
  <recv response="480" optional="true" next="refused"><action><log message="480"/></action></recv>
  <recv response="503"><action><log message="503"/></action></recv>
  <label id="refused"/>
  <send><![CDATA[
ACK [service] SIP/2.0
[last_Via:]
Max-Forwards: 70
From: <sip:psap@psap.example>;tag=[pid]u[call_number]
To: <[service]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 1 ACK
Content-Length: 0

]]></send>
</scenario>
