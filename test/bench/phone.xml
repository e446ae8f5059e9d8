<?xml version="1.0" encoding="ISO-8859-1" ?>
<scenario name="Anonymous emergency call">
  <send retrans="500" start_rtd="setup"><![CDATA[
INVITE urn:service:sos SIP/2.0
Via: SIP/2.0/[transport] [field0]:[local_port];branch=[branch];rport
Max-Forwards: 70
Route: <sip:[remote_ip]:[remote_port];lr>
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>
Call-ID: [call_id]
CSeq: 1 INVITE
Contact: <sip:[field0]:[local_port]>;+sip.instance="<urn:gsma:imei:35209900-176148-0>";+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel";audio
Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"
P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
P-Early-Media: supported
Supported: 100rel, timer, replaces
Allow: INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, MESSAGE, INFO, OPTIONS
Accept: application/sdp, application/3gpp-ims+xml
Session-Expires: 1800
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [field0]
s=-
c=IN IP4 [field0]
t=0 0
m=audio 40000 RTP/AVP 104 102 105
b=AS:41
b=RS:512
b=RR:1537
a=rtpmap:104 AMR-WB/16000/1
a=fmtp:104 mode-change-capability=2;max-red=0
a=rtpmap:102 AMR/8000/1
a=fmtp:102 mode-change-capability=2;max-red=0
a=rtpmap:105 telephone-event/16000
a=fmtp:105 0-15
a=ptime:20
a=maxptime:240
a=sendrecv
]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rtd="setup" rrs="true"/>
  <send><![CDATA[
ACK [next_url] SIP/2.0
Via: SIP/2.0/[transport] [field0]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>[peer_tag_param]
Call-ID: [call_id]
CSeq: 1 ACK
Content-Length: 0

]]></send>
  <pause milliseconds="200"/>
  <send retrans="500"><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [field0]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: "Anonymous" <sip:anonymous@anonymous.invalid>;tag=[pid]u[call_number]
To: <urn:service:sos>[peer_tag_param]
Call-ID: [call_id]
CSeq: 2 BYE
Content-Length: 0

]]></send>
  <recv response="200"/>
</scenario>
