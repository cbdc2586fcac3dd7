// What video and voice share: the STUN and TURN servers, and mending a connection that has died.

import { link } from "./link.js";

const PATIENCE_MS = { new: 8000, connecting: 8000, disconnected: 4000, failed: 3000 };
const LOOK_MS = 150;
const RESTART_MS = 2500;

let configuration = { iceServers: [] };

export function useServers({ ice_servers, relay_only }) {
  configuration = { iceServers: ice_servers, iceTransportPolicy: relay_only ? "relay" : "all" };
}

export const newConnection = () => new RTCPeerConnection(configuration);

/**
 * Our offer carries no candidates, and none are trickled: the server learns our address from the
 * checks that we send it. So nothing waits for STUN or TURN, and gathering starts only here.
 *
 * The server sends something well within every `quietMs`.
 */
export async function connect(connection, offer, answer, { onUp, onLost, quietMs }) {
  connection.setConfiguration(configuration);
  await connection.setLocalDescription(offer);
  await connection.setRemoteDescription({ type: "answer", sdp: answer });
  let timer;
  connection.onconnectionstatechange = () => {
    const state = connection.connectionState;
    clearTimeout(timer);
    if (state === "connected") onUp();
    if (state in PATIENCE_MS) {
      timer = setTimeout(() => isClosed(connection) || onLost(), PATIENCE_MS[state]);
    }
  };
  connection.onconnectionstatechange();
  listen(connection, answer, quietMs);
}

const isClosed = (connection) => connection.signalingState === "closed";

/** A browser takes many seconds to give a path up, and does not look for another by itself. */
async function listen(connection, answer, quietMs) {
  let [bytes, dueMs, isDoubted] = [0, Infinity, false];
  while (!isClosed(connection)) {
    const latest = await bytesReceived(connection).catch(() => bytes);
    if (latest > bytes && connection.connectionState === "connected") {
      if (isDoubted) link.tell("heard");
      [dueMs, isDoubted] = [performance.now() + quietMs, false];
    } else if (performance.now() > dueMs && !isClosed(connection)) {
      [dueMs, isDoubted] = [performance.now() + RESTART_MS, true];
      link.tell("doubt");
      await restart(connection, answer).catch(() => {});
    }
    bytes = latest;
    await new Promise((resolve) => setTimeout(resolve, LOOK_MS));
  }
}

async function bytesReceived(connection) {
  const pairs = [...(await connection.getStats()).values()].filter(
    ({ type }) => type === "candidate-pair",
  );
  return pairs.reduce((sum, pair) => sum + (pair.bytesReceived ?? 0), 0);
}

/**
 * An ICE restart that the server need not hear of, since a lite agent checks only its own password.
 * It keeps the keys, and the old path until there is a new one, so a false alarm costs nothing.
 */
async function restart(connection, answer) {
  connection.setConfiguration(configuration);
  await connection.setLocalDescription(await connection.createOffer({ iceRestart: true }));
  await connection.setRemoteDescription({ type: "answer", sdp: answer });
}
