// The voice of a call that this page has placed.

import { link } from "./link.js";
import { sleep } from "./memory.js";
import { connect, newConnection } from "./peer.js";
import { $, ask } from "./screen.js";

const QUIET_MS = 600;
const MICROPHONE_MS = 1500; // For it to open, before the caller is troubled with a question.

export class Voice {
  /** Empty where the browser has no WebRTC; the call is then placed without sound. */
  offer = "";
  #connection = null;
  #track = null;
  #isAnswered = false;
  #isSilenced = false;
  #ringback = null;

  constructor({ send, onTrouble }) {
    Object.assign(this, { send, onTrouble });
    link.hasVoice = true;
  }

  /** It needs no microphone yet, so the call does not wait for the caller's permission. */
  async makeOffer() {
    this.#connection?.close();
    if (!window.RTCPeerConnection) return;
    const connection = (this.#connection = newConnection());
    connection.addTransceiver(this.#track ?? "audio");
    connection.ontrack = ({ track }) => this.#play(track);
    this.#isAnswered = false;
    this.offer = "";
    this.offer = (await connection.createOffer()).sdp;
  }

  sendOffer() {
    if (this.offer && !this.#isAnswered) this.send({ type: "voice", sdp: this.offer });
  }

  async takeAnswer({ sdp, ufrag }) {
    if (this.#isAnswered || !ufrag || !this.offer.includes(`a=ice-ufrag:${ufrag}`)) return;
    this.#isAnswered = true;
    this.ring(false);
    let wasUp = false;
    const onUp = () => {
      wasUp = true;
      this.onTrouble(false);
    };
    const onLost = async () => {
      this.onTrouble(!wasUp);
      await this.makeOffer();
      this.sendOffer();
    };
    const offer = { type: "offer", sdp: this.offer };
    const how = { onUp, onLost, quietMs: QUIET_MS };
    await connect(this.#connection, offer, sdp, how).catch(() => this.onTrouble(true));
  }

  use(track) {
    this.#track = track;
    if (this.#isSilenced) this.#resume().catch(() => {}); // A page that captures may play.
    this.#connection
      ?.getSenders()[0]
      ?.replaceTrack(track)
      .catch(() => {});
  }

  /** Ringback, until the server sends sound of its own. */
  ring(on) {
    if (on && !this.#isAnswered && !this.#ringback) {
      const context = (this.#ringback = new AudioContext());
      const buffer = context.createBuffer(1, 6 * 24000, 24000);
      const tone = (_, n) =>
        (Math.sin((2 * Math.PI * 440 * n) / 24000) + Math.sin((2 * Math.PI * 480 * n) / 24000)) /
        20;
      buffer.getChannelData(0).set(Float32Array.from({ length: 2 * 24000 }, tone));
      const source = Object.assign(context.createBufferSource(), { buffer, loop: true });
      source.connect(context.destination);
      source.start();
    } else if (!on) {
      this.#ringback?.close();
      this.#ringback = null;
    }
  }

  close() {
    this.ring(false);
    this.#connection?.close();
    this.#connection = null;
  }

  /** After a reload there has been no tap, and without one a browser may refuse to play. */
  #play(track) {
    $("voice").srcObject = new MediaStream([track]);
    this.#resume().catch(async ({ name }) => {
      if (name !== "NotAllowedError") return;
      this.#isSilenced = true;
      await sleep(MICROPHONE_MS);
      if (this.#isSilenced) ask("ask_sound", () => this.#resume());
    });
  }

  async #resume() {
    await $("voice").play();
    this.#isSilenced = false;
  }
}
