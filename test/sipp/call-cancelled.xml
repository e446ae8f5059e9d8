<?xml version="1.0" encoding="UTF-8"?>
<!--
  The far end must ring without answering, as ecscf-ringing.xml does.

  sipp -sf call-cancelled.xml -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="Emergency call given up while ringing">
  <send retrans="500" start_rtd="setup"><![CDATA[
INVITE urn:service:sos SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>
Call-ID: [call_id]
CSeq: 1 INVITE
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport]>
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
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
  <recv response="180" rtd="setup"/>
  <send retrans="500"><![CDATA[
CANCEL urn:service:sos SIP/2.0
[last_Via:]
Max-Forwards: 70
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>
Call-ID: [call_id]
CSeq: 1 CANCEL
Content-Length: 0

]]></send>
  <recv response="200"/>
  <recv response="487"/>
  <send><![CDATA[
ACK urn:service:sos SIP/2.0
[last_Via:]
Max-Forwards: 70
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>[peer_tag_param]
Call-ID: [call_id]
CSeq: 1 ACK
Content-Length: 0

]]></send>
</scenario>
