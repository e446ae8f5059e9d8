<?xml version="1.0" encoding="UTF-8"?>
<!--
  A home subscriber's emergency registration with IMS AKA and IPsec, against registrar-aka.xml.
  SIPp does no IPsec. It logs the Security-Server, from which the phone's associations must be
  set up while it repeats its second REGISTER; ipsec_test.go shows how.

  sipp -sf register-aka.xml -key alg hmac-sha-1-96 -key ealg aes-cbc -trace_logs -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="Registration with IMS AKA">
  <send retrans="500"><![CDATA[
REGISTER sip:home.test SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:dana@home.test>;tag=[pid]u[call_number]
To: <sip:dana@home.test>
Call-ID: [call_id]
CSeq: 1 REGISTER
Contact: <sip:phone@[local_ip]:[local_port];sos>
Expires: 600000
Supported: path
Require: sec-agree
Proxy-Require: sec-agree
Security-Client: ipsec-3gpp;alg=[alg];ealg=[ealg];spi-c=1001;spi-s=1002;port-c=[local_port];port-s=[local_port]
Authorization: Digest username="dana@home.test",realm="home.test",uri="sip:home.test",nonce="",response=""
Content-Length: 0

]]></send>
  <recv response="401" auth="true">
    <action>
      <ereg regexp="[ci]k=" search_in="hdr" header="WWW-Authenticate:" check_it_inverse="true" assign_to="server"/>
      <ereg regexp="ipsec-3gpp.*port-s=([0-9]+)" search_in="hdr" header="Security-Server:" check_it="true" assign_to="server,port"/>
      <log message="[$server]"/>
      <setdest host="[remote_host]" port="[$port]" protocol="udp"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
REGISTER sip:home.test SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:dana@home.test>;tag=[pid]u[call_number]
To: <sip:dana@home.test>
Call-ID: [call_id]
CSeq: 2 REGISTER
Contact: <sip:phone@[local_ip]:[local_port];sos>
Expires: 600000
Supported: path
Require: sec-agree
Proxy-Require: sec-agree
Security-Client: ipsec-3gpp;alg=[alg];ealg=[ealg];spi-c=1001;spi-s=1002;port-c=[local_port];port-s=[local_port]
Security-Verify: [$server]
[authentication username=dana@home.test aka_OP=0xFF53BADE17DF5D4E793073CE9D7579FA aka_K=0x0396EB317B6D1C36F19C1C84CD6FFD16 aka_AMF=0xAF17]
Content-Length: 0

]]></send>
  <recv response="200"/>
</scenario>
