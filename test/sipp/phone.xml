<?xml version="1.0" encoding="UTF-8"?>
<!--
  Run it at the address and port from which the emergency call came.

  sipp -sf phone.xml -i PHONE_ADDRESS -p PHONE_PORT -m 1
-->
<scenario name="Phone that takes a callback">
  <recv request="INVITE">
    <action>
      <ereg regexp="branch=[^;,]*" search_in="hdr" header="Via:" check_it="true" assign_to="branch"/>
    </action>
  </recv>
  <send><![CDATA[
SIP/2.0 180 Ringing
[last_Via:]
[last_Record-Route:]
[last_From:]
[last_To:];tag=[pid]p[call_number]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport]>
Content-Length: 0

]]></send>
  <send retrans="500"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_Record-Route:]
[last_From:]
[last_To:];tag=[pid]p[call_number]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 2 2 IN IP[media_ip_type] [media_ip]
s=-
c=IN IP[media_ip_type] [media_ip]
t=0 0
m=audio 42000 RTP/AVP 104
b=AS:41
a=rtpmap:104 AMR-WB/16000/1
a=sendrecv
]]></send>
  <!-- SIPp would abort the call on a retransmission that crosses its 200. Only a second transaction should end it. -->
  <recv request="INVITE" optional="true" next="end" test="another">
    <action>
      <ereg regexp="branch=[^;,]*" search_in="hdr" header="Via:" check_it="true" assign_to="again"/>
      <strcmp variable="branch" variable2="again" assign_to="difference"/>
      <test variable="difference" compare="not_equal" value="0" assign_to="another"/>
    </action>
  </recv>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

]]></send>
  <label id="end"/>
</scenario>
