<?xml version="1.0" encoding="UTF-8"?>
<!--
  Passes on a 403 that invites an anonymous call: when GIBA is off, or -s is
  not the IMSI that the PCRF has for -i.

  sipp -sf register-forbidden.xml -s IMSI -i PHONE_ADDRESS -m 1 ACCESS_LISTENER
-->
<scenario name="Emergency registration refused">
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
Content-Length: 0

]]></send>
  <recv response="403">
    <action>
      <ereg regexp="action.anonymous-emergencycall./action" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <Reference variables="checked"/>
</scenario>
