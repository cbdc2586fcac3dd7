// The connection to the server, which mends itself until the server says goodbye.

import { HEARTBEAT_S } from "./facts.js";
import { memory } from "./memory.js";

const SILENT_MS = 3 * HEARTBEAT_S * 1000;
const OPENING_MS = 15000;
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 2000;
const MAX_BACKLOG_BYTES = 32 * 1024;

export class Socket {
  /** True from the server's welcome until the connection is lost. */
  isUp = false;
  #socket = null;
  #timer;
  #retryMs = FIRST_RETRY_MS;
  #isClosed = false;

  /** `join` makes the first message. */
  constructor({ join, onMessage, onDown }) {
    Object.assign(this, { join, onMessage, onDown });
    setInterval(() => this.send({ type: "heartbeat" }), HEARTBEAT_S * 1000);
    addEventListener("offline", () => this.#lose());
    addEventListener("online", () => this.isUp || this.#open());
    let network = navigator.connection?.type; // Android says when Wi-Fi gives way to cellular.
    navigator.connection?.addEventListener("change", ({ target: { type } }) => {
      if (type !== network) this.#lose();
      network = type;
    });
    this.#open();
  }

  send(message) {
    if (this.isUp)
      this.#socket.send(message instanceof ArrayBuffer ? message : JSON.stringify(message));
  }

  /** Samples are dropped rather than delivered late, where they would pass for the present. */
  sendSamples(message) {
    if (this.#socket?.bufferedAmount < MAX_BACKLOG_BYTES) this.send(message);
  }

  close() {
    this.#isClosed = true;
    this.#drop();
  }

  #open() {
    this.#drop();
    if (this.#isClosed) return;
    const url = new URL("socket", location.href);
    const socket = (this.#socket = new WebSocket(url.href.replace(/^http/, "ws")));
    socket.onopen = () => socket.send(JSON.stringify(this.join()));
    socket.onclose = () => this.#lose();
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      this.isUp = true;
      this.#retryMs = FIRST_RETRY_MS;
      this.#after(SILENT_MS, () => this.#lose());
      this.onMessage(message);
    };
    this.#after(OPENING_MS, () => this.#lose());
  }

  #lose() {
    if (this.#isClosed) return;
    this.#drop();
    this.onDown();
    this.#after(this.#retryMs, () => this.#open());
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }

  #drop() {
    clearTimeout(this.#timer);
    if (this.#socket) {
      this.#socket.onopen = this.#socket.onclose = this.#socket.onmessage = null;
      this.#socket.close();
    }
    this.#socket = null;
    this.isUp = false;
  }

  #after(ms, action) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, ms);
  }
}

/** An HTTP request on this page's behalf. */
export function request(method, path, type, body, signal) {
  const headers = { Authorization: `Bearer ${memory.key}`, "Content-Type": type };
  return fetch(path, { method, headers, body, signal });
}
