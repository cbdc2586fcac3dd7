// The connection to the server, which mends itself until the server says goodbye.

import { HEARTBEAT_S } from "./facts.js";
import { link } from "./link.js";
import { memory } from "./memory.js";

const DOUBT_MS = 1100; // The server speaks twice a second.
const SILENT_MS = 3 * HEARTBEAT_S * 1000;
const OPENING_MS = 15000;
const STALLED_MS = 3000;
const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 2000;
const MAX_BACKLOG_BYTES = 32 * 1024;
const MAX_RESULTS = 16;
const NO_ROOM = "the link is too weak for heart sounds beside the voice";
const TELL_AGAIN_MS = 60_000;

export class Socket {
  /** True from the server's welcome until the connection is lost. */
  isUp = false;
  #socket = null;
  /** One that is being opened. It takes over unless the present one is heard from first. */
  #spare = null;
  #timers = {};
  #retryMs = FIRST_RETRY_MS;
  /** By command id; null while the command runs. */
  #results = new Map();
  #toldAtMs = -Infinity;
  #isClosed = false;

  /** `join` makes the first message. */
  constructor({ join, onMessage, onDown }) {
    Object.assign(this, { join, onMessage, onDown });
    setInterval(() => this.send({ type: "heartbeat" }), HEARTBEAT_S * 1000);
    addEventListener("offline", () => this.#lose());
    addEventListener("online", () => this.#hurry());
    navigator.connection?.addEventListener("change", () => this.#doubt());
    link.on("doubt", () => this.#doubt());
    link.on("heard", () => this.#hurry());
    link.sendPiece = (piece) => (this.send(piece), this.isUp);
    this.#open();
  }

  send(message) {
    if (message.type === "result") this.#results.set(message.id, message);
    if (this.isUp)
      this.#socket.send(message instanceof ArrayBuffer ? message : JSON.stringify(message));
  }

  /** Samples are dropped rather than delivered late, where they would pass for the present. */
  sendSamples(message) {
    if (message instanceof ArrayBuffer && !link.takeRoomForSound()) {
      if (performance.now() > this.#toldAtMs + TELL_AGAIN_MS) {
        this.#toldAtMs = performance.now();
        this.send({ type: "status", text: NO_ROOM });
      }
    } else if (this.#socket?.bufferedAmount < MAX_BACKLOG_BYTES) {
      this.send(message);
    }
  }

  close() {
    this.#isClosed = true;
    this.#dropSpare();
    this.#drop();
  }

  /** A connection whose network has gone says nothing of it. */
  #doubt() {
    if (!this.isUp || this.#spare) return;
    this.send({ type: "ping" });
    this.#open();
  }

  /** The network works again, and TCP may be deep in its waiting between tries. */
  #hurry() {
    const isStalled = performance.now() - this.#spare?.openedMs > STALLED_MS;
    if (isStalled || !(this.#spare || this.#socket)) this.#open();
  }

  #open() {
    this.#dropSpare();
    if (this.#isClosed) return;
    const url = new URL("socket", location.href);
    const spare = (this.#spare = new WebSocket(url.href.replace(/^http/, "ws")));
    spare.openedMs = performance.now();
    spare.onopen = () => this.#adopt(spare);
    spare.onclose = () => this.#retry();
    this.#after("spare", OPENING_MS, () => this.#retry());
  }

  #adopt(socket) {
    if (this.#drop()) this.onDown();
    clearTimeout(this.#timers.spare);
    [this.#socket, this.#spare] = [socket, null];
    socket.onclose = () => this.#lose();
    socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    const join = { ...this.join(), paced: true };
    if (join.again) delete join.offer; // It is long, and is only for placing the call.
    socket.send(JSON.stringify(join));
    this.#after("silence", OPENING_MS, () => this.#lose());
  }

  #receive(message) {
    const isFirst = !this.isUp;
    [this.isUp, this.#retryMs] = [true, FIRST_RETRY_MS];
    this.#dropSpare();
    this.#after("doubt", DOUBT_MS, () => this.#doubt());
    this.#after("silence", SILENT_MS, () => this.#lose());
    if (message.type === "budget") {
      this.send(message); // The server times the round trip.
      link.allow(message.kbps);
    } else if (message.type === "receipt") {
      link.tell("receipt", message);
    } else if (message.type !== "command" || this.#isNew(message.id)) {
      this.onMessage(message);
    }
    if (isFirst) link.tell("joined");
  }

  /** A command is sent again after a new connection, in case it or its result was lost. */
  #isNew(id) {
    const results = this.#results;
    if (results.get(id)) this.send(results.get(id));
    if (results.has(id)) return false;
    results.set(id, null);
    if (results.size > MAX_RESULTS) results.delete(results.keys().next().value);
    return true;
  }

  #lose() {
    if (this.#isClosed) return;
    this.#drop();
    if (this.#spare) this.onDown();
    else this.#retry();
  }

  #retry() {
    this.#dropSpare();
    if (!this.#socket) this.onDown();
    this.#after("spare", this.#retryMs, () => this.#open());
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }

  /** Gives whether there was one. */
  #drop() {
    for (const name of ["doubt", "silence"]) clearTimeout(this.#timers[name]);
    const socket = this.#socket;
    [this.#socket, this.isUp] = [null, false];
    return discard(socket);
  }

  #dropSpare() {
    clearTimeout(this.#timers.spare);
    discard(this.#spare);
    this.#spare = null;
  }

  #after(name, ms, action) {
    clearTimeout(this.#timers[name]);
    this.#timers[name] = setTimeout(action, ms);
  }
}

function discard(socket) {
  if (!socket) return false;
  socket.onopen = socket.onclose = socket.onmessage = null;
  socket.close();
  return true;
}

/** An HTTP request on this page's behalf. */
export function request(method, path, type, body, signal) {
  const headers = { Authorization: `Bearer ${memory.key}`, "Content-Type": type };
  return fetch(path, { method, headers, body, signal });
}
