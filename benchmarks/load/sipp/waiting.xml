<?xml version="1.0"?>
<scenario name="A call that rings for -d ms, and gives up">
  <send retrans="500"><![CDATA[
    INVITE sip:911@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
    From: <sip:+1940555[call_number]@[local_ip]>;tag=[call_number]
    To: <sip:911@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:caller@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" rtd="true"/>
  <pause/>
  <send retrans="500"><![CDATA[
    CANCEL sip:911@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
    From: <sip:+1940555[call_number]@[local_ip]>;tag=[call_number]
    To: <sip:911@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 CANCEL
    Max-Forwards: 70
    Content-Length: [len]

  ]]></send>
  <recv response="200" optional="true" next="late"/>
  <recv response="487"/>
  <recv response="200" next="done"/>
  <label id="late"/>
  <recv response="487"/>
  <label id="done"/>
  <send><![CDATA[
    ACK sip:911@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
    From: <sip:+1940555[call_number]@[local_ip]>;tag=[call_number]
    To: <sip:911@[remote_ip]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: [len]

  ]]></send>
</scenario>
