<?xml version="1.0" encoding="UTF-8"?>
<!--
  The far end of call-continued.xml. It answers as the user "psap", and then announces the user
  given as target. With -trace_logs it logs the one that the phone addresses afterwards, and then "ended".

  sipp -sf ecscf-continued.xml -key target USER -key other OTHER_CORE_PORT -i ECSCF_ADDRESS -p ECSCF_PORT
-->
<scenario name="PSAP whose call goes on through another node">
  <Global variables="hangs_up"/>
  <recv request="OPTIONS" optional="true" next="probe"/>
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="[^ ].*" search_in="hdr" header="From:" check_it="true" assign_to="caller"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_Record-Route:]
[last_From:]
[last_To:];tag=[pid]p[call_number]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:psap@[local_ip]:[local_port];transport=[transport]>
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
  <recv request="ACK"/>
  <send retrans="500"><![CDATA[
UPDATE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <urn:service:sos>;tag=[pid]p[call_number]
To: [$caller]
Call-ID: [call_id]
CSeq: 1 UPDATE
Contact: <sip:[target]@[local_ip]:[local_port];transport=[transport]>
Content-Length: 0

]]></send>
  <!-- No nop before a recv: SIPp aborts a call whose message arrives meanwhile. -->
  <recv response="200">
    <action><setdest host="127.0.0.1" port="[other]" protocol="udp"/></action>
  </recv>
  <recv request="UPDATE">
    <action>
      <ereg regexp="sip:[^@]*" search_in="msg" check_it="true" assign_to="addressed"/>
      <log message="[$addressed]"/>
    </action>
  </recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[target]@[local_ip]:[local_port];transport=[transport]>
Content-Length: 0

]]></send>
  <send retrans="500"><![CDATA[
UPDATE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <urn:service:sos>;tag=[pid]p[call_number]
To: [$caller]
Call-ID: [call_id]
CSeq: 2 UPDATE
Contact: <sip:[target]@[local_ip]:[local_port];transport=[transport]>
Content-Length: 0

]]></send>
  <recv response="200" next="hang-up" test="hangs_up"/>
  <recv request="BYE"/>
  <send next="ended"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

]]></send>
  <label id="hang-up"/>
  <send retrans="500"><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <urn:service:sos>;tag=[pid]p[call_number]
To: [$caller]
Call-ID: [call_id]
CSeq: 3 BYE
Content-Length: 0

]]></send>
  <recv response="200"/>
  <label id="ended"/>
  <nop next="end"><action><log message="ended"/></action></nop>
  <label id="probe"/>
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
