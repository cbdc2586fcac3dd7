<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!--
  An INVITE without an offer and with a session timer; a refresh by UPDATE; hold and resume.
  sipp -sf late-offer-and-hold.xml -s sos -m 1 HOST:PORT
  It rings a call-taker, so use a server that answers by itself.
-->
<scenario name="No offer, then hold and resume">
  <send retrans="500">
    <![CDATA[
      INVITE urn:service:[service] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Supported: timer
      Session-Expires: 1800
      Content-Length: [len]
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="m=audio [1-9]" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="Session-Expires: *1800" search_in="msg" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=sendrecv
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      UPDATE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 UPDATE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Supported: timer
      Session-Expires: 1800;refresher=uac
      Content-Length: [len]
    ]]>
  </send>
  <recv response="200"/>
  <send retrans="500">
    <![CDATA[
      INVITE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 INVITE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 2 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=sendonly
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200">
    <action>
      <ereg regexp="a=(recvonly|inactive)" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 ACK
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Length: [len]
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      INVITE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 4 INVITE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 3 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=sendrecv
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200">
    <action>
      <ereg regexp="a=sendrecv" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 4 ACK
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Length: [len]
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 5 BYE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Length: [len]
    ]]>
  </send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
