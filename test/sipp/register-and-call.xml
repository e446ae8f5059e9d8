<?xml version="1.0" encoding="UTF-8"?>
<!--
  A roamer offers security agreement, gets 420, registers with GIBA, and calls
  as the identity that it was given. -s is the IMSI that the PCRF has for -i.

  sipp -sf register-and-call.xml -s IMSI -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="GIBA registration and call">
  <send retrans="500"><![CDATA[
REGISTER sip:ims.mnc070.mcc999.3gppnetwork.org SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: <sip:[service]@ims.mnc070.mcc999.3gppnetwork.org>;tag=[pid]u[call_number]
To: <sip:[service]@ims.mnc070.mcc999.3gppnetwork.org>
Call-ID: [call_id]
CSeq: 1 REGISTER
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport];sos>
Expires: 600000
Supported: path
Require: sec-agree
Proxy-Require: sec-agree
Authorization: Digest username="[service]@ims.mnc070.mcc999.3gppnetwork.org",realm="ims.mnc070.mcc999.3gppnetwork.org",uri="sip:ims.mnc070.mcc999.3gppnetwork.org",nonce="",response=""
Security-Client: ipsec-3gpp;alg=hmac-sha-1-96;ealg=null;spi-c=1001;spi-s=1002;port-c=6201;port-s=6200
Content-Length: 0

]]></send>
  <recv response="420">
    <action>
      <ereg regexp="sec-agree" search_in="hdr" header="Unsupported:" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
REGISTER sip:ims.mnc070.mcc999.3gppnetwork.org SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: <sip:[service]@ims.mnc070.mcc999.3gppnetwork.org>;tag=[pid]u[call_number]
To: <sip:[service]@ims.mnc070.mcc999.3gppnetwork.org>
Call-ID: [call_id]
CSeq: 2 REGISTER
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport];sos>
Expires: 600000
Supported: path
Content-Length: 0

]]></send>
  <recv response="200">
    <action>
      <ereg regexp="sip:" search_in="hdr" header="Path:" check_it="true" assign_to="checked"/>
      <ereg regexp="expires=[0-9]+" search_in="hdr" header="Contact:" check_it="true" assign_to="checked"/>
      <ereg regexp="(tel|sip):[^>]*" search_in="hdr" header="P-Associated-URI:" check_it="true" assign_to="identity"/>
    </action>
  </recv>
  <send retrans="500" start_rtd="setup"><![CDATA[
INVITE urn:service:sos SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
From: <[$identity]>;tag=[pid]u[call_number]
To: <urn:service:sos>
Call-ID: [call_id]
CSeq: 3 INVITE
Contact: <sip:phone@[local_ip]:[local_port];transport=[transport]>
P-Preferred-Identity: <[$identity]>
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
  <recv response="180" optional="true"/>
  <recv response="200" rtd="setup" rrs="true"/>
  <send><![CDATA[
ACK [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <[$identity]>;tag=[pid]u[call_number]
To: <urn:service:sos>[peer_tag_param]
Call-ID: [call_id]
CSeq: 3 ACK
Content-Length: 0

]]></send>
  <pause/>
  <send retrans="500"><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
Max-Forwards: 70
[routes]
From: <[$identity]>;tag=[pid]u[call_number]
To: <urn:service:sos>[peer_tag_param]
Call-ID: [call_id]
CSeq: 4 BYE
Content-Length: 0

]]></send>
  <recv response="200"/>
  <Reference variables="checked"/>
</scenario>
