<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!--
  A carrier's call: a location by value, NENA identifiers, and a line of text.
  sipp -sf ng911-call.xml -s sos -m 1 HOST:PORT
  It rings a call-taker, so use a server that answers by itself.
-->
<scenario name="An NG911 call with a location and text">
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
      Geolocation: <cid:here@sipp.invalid>
      Call-Info: <urn:emergency:uid:callid:[pid]x[call_number]:sipp.invalid>;purpose=emergency-CallId
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=sendrecv

      --part
      Content-Type: application/pidf+xml
      Content-ID: <here@sipp.invalid>

      <presence xmlns="urn:ietf:params:xml:ns:pidf" entity="pres:sipp@sipp.invalid"
      xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml"
      xmlns:gs="http://www.opengis.net/pidflo/1.0"><tuple id="t"><status><gp:geopriv>
      <gp:location-info><gs:Circle srsName="urn:ogc:def:crs:EPSG::4326">
      <gml:pos>-48.87667 -123.39333</gml:pos>
      <gs:radius uom="urn:ogc:def:uom:EPSG::9001">25</gs:radius></gs:Circle></gp:location-info>
      <gp:usage-rules/></gp:geopriv></status></tuple></presence>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="m=audio [1-9]" search_in="body" check_it="true" assign_to="seen"/>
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
      Content-Length: [len]
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      MESSAGE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 MESSAGE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Type: text/plain
      Content-Length: [len]

      This is a test
    ]]>
  </send>
  <recv response="200"/>
  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From: "SIPp" <sip:sipp@[local_ip]:[local_port]>;tag=[pid]-[call_number]
      To: <urn:service:[service]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 BYE
      Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
      Max-Forwards: 70
      Content-Length: [len]
    ]]>
  </send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
