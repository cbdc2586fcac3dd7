// What video and voice share: the STUN and TURN servers, and noticing that a connection has died.

const PATIENCE_MS = { new: 8000, connecting: 8000, disconnected: 2000, failed: 0 };

let configuration = { iceServers: [] };

export function useServers({ ice_servers, relay_only }) {
  configuration = { iceServers: ice_servers, iceTransportPolicy: relay_only ? "relay" : "all" };
}

export const newConnection = () => new RTCPeerConnection(configuration);

/**
 * Our offer carries no candidates, and none are trickled: the server learns our address from the
 * checks that we send it. So nothing waits for STUN or TURN, and gathering starts only here.
 */
export async function connect(connection, offer, answer, { onUp, onLost }) {
  connection.setConfiguration(configuration);
  await connection.setLocalDescription(offer);
  await connection.setRemoteDescription({ type: "answer", sdp: answer });
  let timer;
  connection.onconnectionstatechange = () => {
    const state = connection.connectionState;
    clearTimeout(timer);
    if (state === "connected") onUp();
    if (state in PATIENCE_MS) {
      timer = setTimeout(
        () => connection.signalingState === "closed" || onLost(),
        PATIENCE_MS[state],
      );
    }
  };
  connection.onconnectionstatechange();
}
