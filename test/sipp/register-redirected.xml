<?xml version="1.0" encoding="UTF-8"?>
<!--
  Passes on a 380: when both GIBA and anonymous calls are off.

  sipp -sf register-redirected.xml -s IMSI -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="Emergency registration sent elsewhere">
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
  <recv response="380">
    <action>
      <ereg regexp="type.emergency./type" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <Reference variables="checked"/>
</scenario>
