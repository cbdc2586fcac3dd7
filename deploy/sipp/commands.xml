<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!--
  Answers one call and sends it commands. The caller must have a camera, and share pictures only.
  sipp -sf commands.xml -p 5070 -m 1
-->
<scenario name="An answering point that steers the caller">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="them"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="us"/>
    </action>
  </recv>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]
      [last_Call-ID:]
      [last_CSeq:]
      [last_Record-Route:]
      Contact: <sip:[local_ip]:[local_port];transport=[transport]>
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
  <recv request="ACK"/>
  <recv request="MESSAGE">
    <action>
      <ereg regexp="hello" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: [len]
    ]]>
  </send>

  <!-- zoom 12 must be applied; a hello then gives the new value. -->
  <send retrans="500">
    <![CDATA[
      MESSAGE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From:[$us];tag=[pid]
      To:[$them]
      Call-ID: [call_id]
      CSeq: 1 MESSAGE
      Max-Forwards: 70
      Content-Type: application/control
      Content-Length: [len]

      {"type":"command","id":1,"control":"zoom","value":12}
    ]]>
  </send>
  <recv response="200"/>
  <recv request="MESSAGE">
    <action>
      <ereg regexp="id.: *1" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="status.: *.applied" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: [len]
    ]]>
  </send>
  <recv request="MESSAGE">
    <action>
      <ereg regexp="hello" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="zoom.: *12" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: [len]
    ]]>
  </send>

  <!-- zoom 41 must be invalid. -->
  <send retrans="500">
    <![CDATA[
      MESSAGE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From:[$us];tag=[pid]
      To:[$them]
      Call-ID: [call_id]
      CSeq: 2 MESSAGE
      Max-Forwards: 70
      Content-Type: application/control
      Content-Length: [len]

      {"type":"command","id":2,"control":"zoom","value":41}
    ]]>
  </send>
  <recv response="200"/>
  <recv request="MESSAGE">
    <action>
      <ereg regexp="id.: *2" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="status.: *.invalid" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: [len]
    ]]>
  </send>

  <!-- camera true must be denied. -->
  <send retrans="500">
    <![CDATA[
      MESSAGE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From:[$us];tag=[pid]
      To:[$them]
      Call-ID: [call_id]
      CSeq: 3 MESSAGE
      Max-Forwards: 70
      Content-Type: application/control
      Content-Length: [len]

      {"type":"command","id":3,"control":"camera","value":true}
    ]]>
  </send>
  <recv response="200"/>
  <recv request="MESSAGE">
    <action>
      <ereg regexp="id.: *3" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="status.: *.denied" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: [len]
    ]]>
  </send>

  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
      [routes]
      From:[$us];tag=[pid]
      To:[$them]
      Call-ID: [call_id]
      CSeq: 4 BYE
      Max-Forwards: 70
      Content-Length: [len]
    ]]>
  </send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
