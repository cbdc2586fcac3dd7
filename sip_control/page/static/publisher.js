// Live video to the server, by WHIP (RFC 9725).

import { sleep } from "./memory.js";
import { connect, newConnection } from "./peer.js";
import { request } from "./socket.js";

export const VIDEO_SIDE = 640;
const MAX_BITS_PER_S = 1_000_000;
const RETRY_MS = 1000;
const ANSWER_MS = 8000;

export class Publisher {
  #track = null;
  #connection = null;
  #sender = null;
  #failures = 0;

  /** `onTrouble` is told whether video is failing to get through. */
  constructor(onTrouble) {
    this.onTrouble = onTrouble;
  }

  /** Null stops it at once. */
  async show(track) {
    if (track === this.#track) return;
    this.#track = track;
    if (!track) {
      this.#close();
      this.onTrouble(false);
    } else if (!this.#connection) {
      this.#publish();
    } else {
      await this.#sender.replaceTrack(track).catch(() => {});
      await this.#fit();
    }
  }

  /** The server can be reached again, perhaps over another network. */
  resume() {
    if (this.#track && this.#connection?.connectionState !== "connected") this.#publish();
  }

  async #publish() {
    this.#close();
    const connection = (this.#connection = newConnection());
    const retry = async () => {
      if (connection === this.#connection && ++this.#failures > 1) this.onTrouble(true);
      await sleep(this.#failures > 1 ? RETRY_MS : 0);
      if (connection === this.#connection) this.#publish();
    };
    const onUp = () => {
      this.#failures = 0;
      this.onTrouble(false);
    };
    try {
      this.#sender = connection.addTransceiver(this.#track, { direction: "sendonly" }).sender;
      const offer = await connection.createOffer();
      const patience = AbortSignal.timeout?.(ANSWER_MS);
      const response = await request("POST", "video", "application/sdp", offer.sdp, patience);
      if (!response.ok) throw new Error(response.statusText);
      await connect(connection, offer, await response.text(), { onUp, onLost: retry });
      await this.#fit();
    } catch {
      retry();
    }
  }

  /** On a poor line a call-taker is better served by fewer frames than by smaller ones. */
  async #fit() {
    if (!this.#track) return;
    const { width = 0, height = 0 } = this.#track.getSettings();
    const parameters = this.#sender.getParameters();
    parameters.degradationPreference = "maintain-resolution";
    for (const encoding of parameters.encodings) {
      encoding.scaleResolutionDownBy = Math.max(1, width / VIDEO_SIDE, height / VIDEO_SIDE);
      encoding.maxBitrate = MAX_BITS_PER_S;
    }
    await this.#sender.setParameters(parameters).catch(() => {});
  }

  #close() {
    this.#connection?.close();
    this.#connection = null;
  }
}
