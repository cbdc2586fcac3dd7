<?xml version="1.0"?>
<scenario name="A registration, with its challenge">
  <send retrans="500"><![CDATA[
    REGISTER sip:[remote_ip] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@[local_ip]>;tag=[call_number]
    To: <sip:[field0]@[local_ip]>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Max-Forwards: 70
    Contact: <sip:[field0]@[local_ip]:[local_port]>
    Expires: 600
    Content-Length: [len]

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[remote_ip] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@[local_ip]>;tag=[call_number]
    To: <sip:[field0]@[local_ip]>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Max-Forwards: 70
    Contact: <sip:[field0]@[local_ip]:[local_port]>
    Expires: 600
    [field1]
    Content-Length: [len]

  ]]></send>
  <recv response="200"/>
</scenario>
