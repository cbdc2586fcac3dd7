// The microphone: for the voice of a call that this page placed, and raw for heart sounds.

import { seconds } from "./memory.js";

// A voice filter takes a heartbeat for noise.
const RAW = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
const HEADER_BYTES = 12;
const DRIFT = 0.001; // How fast the sound card's clock may fall behind the page's.

export class Microphone {
  /** "voice", "raw" or null. */
  mode = null;
  track = null;
  /** False once it has listened without knowing how late its sound comes. */
  isTimed = true;
  #context = null;
  #opening = null;
  #closings = 0;

  constructor({ prompts, send, onTrack }) {
    Object.assign(this, { prompts, send, onTrack });
  }

  /** iOS has one microphone track at a time, so the raw one carries the voice while it lasts. */
  open(mode) {
    if (mode !== this.mode) {
      this.close();
      this.mode = mode;
      this.#opening = mode && this.#start(mode);
    }
    return this.#opening;
  }

  close() {
    this.#closings++;
    this.track?.stop();
    this.#context?.close();
    this.mode = this.track = this.#context = this.#opening = null;
  }

  async #start(mode) {
    const closings = this.#closings;
    try {
      const request = navigator.mediaDevices.getUserMedia({ audio: mode === "raw" ? RAW : true });
      const stream = await this.prompts.watch("microphone", request);
      const [track] = stream.getAudioTracks();
      if (closings !== this.#closings) return track.stop();
      this.onTrack((this.track = track));
      track.onended = () => this.close();
      if (mode === "raw") await this.#listen(stream);
    } catch (error) {
      if (closings !== this.#closings) return;
      this.close();
      throw error;
    }
  }

  /** The block that arrived soonest tells best how the sound's clock lies against the page's. */
  async #listen(stream) {
    const context = (this.#context = new AudioContext());
    await context.audioWorklet.addModule("static/worklet.js");
    const node = new AudioWorkletNode(context, "listener");
    const latencyS = this.track.getSettings().latency ?? 0;
    this.isTimed &&= latencyS > 0;
    let aheadS = Infinity;
    node.port.onmessage = ({ data: { endS, rateHz, samples } }) => {
      const lengthS = samples.length / rateHz;
      aheadS = Math.min(aheadS + DRIFT * lengthS, seconds() - endS);
      if (seconds() - endS - aheadS > 1) aheadS = seconds() - endS; // It had been suspended.
      const message = new DataView(new ArrayBuffer(HEADER_BYTES + samples.byteLength));
      message.setFloat64(0, endS - lengthS + aheadS - latencyS, true);
      message.setFloat32(8, rateHz, true);
      new Int16Array(message.buffer, HEADER_BYTES).set(samples);
      this.send(message.buffer);
    };
    context.createMediaStreamSource(stream).connect(node).connect(context.destination);
    context.resume();
  }
}
