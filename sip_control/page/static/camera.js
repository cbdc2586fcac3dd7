// The camera: its frames, the caller's view of them, and pictures.

import { CanvasTrack } from "./canvas_track.js";
import { Hardware } from "./hardware.js";
import { MODES, facingOf, findLenses } from "./lenses.js";
import { NEUTRAL, draw, isNeutral } from "./look.js";
import { seconds, sleep } from "./memory.js";
import { isRefusal } from "./prompts.js";
import { VIDEO_SIDE } from "./publisher.js";
import { $ } from "./screen.js";

const SHAPE = { width: { ideal: 1280 }, height: { ideal: 960 }, frameRate: { ideal: 30 } };
const LARGEST = { ...SHAPE, width: { ideal: 2592 }, height: { ideal: 1944 } };
const FRAME_MS = 3000;
const RESIZING_MS = 2000;
const SETTLING_FRAMES = 3;

const isSame = (a, b) => a.facing === b.facing && a.lens === b.lens;

export class Camera {
  /** These are of the camera that was last open. `lens` is a value of the control of that name. */
  hardware = null;
  facing = null;
  lens = "1";
  /** False once this camera has given a frame without saying when that was taken. */
  isTimed = true;
  #lenses = { rear: [], front: [], count: 0 };
  #wanted = null;
  #opened = null;
  #opening = null;
  #track = null;
  #adjusted = null;
  #look = NEUTRAL;
  #isEnlarged = false;
  #wasLit = false;
  #awaitingFrame = [];
  #video = $("camera");
  #canvas = $("adjusted");

  /**
   * `onFrame` gets the video element and the frame's time. `onOutput`: `output` is another track.
   * `onTorch`: the torch has gone on or off. `onLost`: it has closed, and may be opened again.
   */
  constructor({ prompts, onFrame, onOutput, onTorch, onLost }) {
    Object.assign(this, { prompts, onFrame, onOutput, onTorch, onLost });
  }

  get isOpen() {
    return this.#opened !== null;
  }

  get isTorchOn() {
    return this.isOpen && this.hardware.isTorchOn;
  }

  get hasBoth() {
    return this.facing !== null && this.#lenses.count > Math.max(1, this.lensesOn(this.facing));
  }

  /** What the caller sees is what is sent. Untouched video skips the canvas, to save power. */
  get output() {
    if (!this.isOpen) return null;
    if (this.#canvas.hidden) return this.#track;
    return (this.#adjusted ??= new CanvasTrack(this.#canvas)).track;
  }

  lensesOn(facing) {
    return this.#lenses[facing]?.length ?? 0;
  }

  /** However often it is called, the browser has one request at a time, and so one prompt. */
  async open(facing, lens) {
    this.#wanted = { facing, lens };
    if (this.#opening || !this.#isAsWanted) await (this.#opening ??= this.#openAsWanted());
  }

  close() {
    this.#wanted = null;
    this.#stop();
  }

  /** A measurement needs untouched frames, so software takes over the look meanwhile. */
  async adjust(look, torch, isMeasuring) {
    if (!this.isOpen) return;
    const rest = await this.hardware.set(isMeasuring ? NEUTRAL : look, torch);
    this.#wasLit = this.isTorchOn; // It may go out again before the next frame.
    this.#look = isMeasuring ? look : rest;
    this.#chooseView();
  }

  /**
   * A canvas of that many megapixels. It is always a frame of video, because a phone sounds its
   * shutter for `ImageCapture.takePhoto`, and the caller may be hiding.
   */
  async picture(megapixels, mayEnlarge) {
    const [canvas, track] = [document.createElement("canvas"), this.#track];
    const take = () => {
      if (!this.isOpen || track !== this.#track) throw new Error("the camera has stopped");
      const scale = Math.sqrt((megapixels * 1e6) / this.#pixels);
      draw(canvas, this.#video, this.#size, scale, this.#look);
    };
    await this.#nextFrame();
    take();
    const ofUse = Math.min(megapixels * 1e6 * this.#look.zoom ** 2, this.hardware.mostPixels);
    if (mayEnlarge && this.#pixels < ofUse) await this.#enlarged(take);
    return canvas;
  }

  get #size() {
    return [this.#video.videoWidth, this.#video.videoHeight];
  }

  get #pixels() {
    return this.#video.videoWidth * this.#video.videoHeight;
  }

  get #isAsWanted() {
    return this.isOpen && [this, this.#opened].some((each) => isSame(each, this.#wanted));
  }

  async #openAsWanted() {
    try {
      while (this.#wanted && !this.#isAsWanted) await this.#openLens(this.#wanted);
    } finally {
      this.#opening = null;
    }
  }

  /** The lenses are unknown until a camera runs, so the first to be opened may be the wrong one. */
  async #openLens(wanted) {
    const { facing, lens } = wanted;
    const chosen = () => this.#lenses[facing][lens - 1];
    const isChosen = () => !chosen() || chosen() === this.#track.getSettings().deviceId;
    const startAny = () => this.#start({ facingMode: MODES[facing] });
    const startChosen = () =>
      this.#start({ deviceId: { exact: chosen() } }).catch((error) => {
        if (isRefusal(error) || !this.#wanted) throw error;
        return startAny(); // Phones list lenses that they cannot open.
      });
    const wasKnown = Boolean(chosen());
    await (wasKnown ? startChosen() : startAny());
    if (this.#track) this.#lenses = await findLenses();
    if (this.#track && !wasKnown && !isChosen()) await startChosen();
    // Android fills in a camera's capabilities only once it runs.
    if (this.#track) await this.#nextFrame().catch(() => {});
    if (!this.#track) return;
    const { facingMode, deviceId } = this.#track.getSettings();
    this.facing = facingOf(facingMode);
    this.lens = `${Math.max(0, this.#lenses[this.facing]?.indexOf(deviceId) ?? 0) + 1}`;
    this.hardware = new Hardware(this.#track, SHAPE);
    this.#opened = wanted;
  }

  async #start(which) {
    this.#stop(); // A phone runs one camera at a time.
    const request = navigator.mediaDevices.getUserMedia({ video: { ...SHAPE, ...which } });
    const stream = await this.prompts.watch("camera", request);
    const [track] = stream.getVideoTracks();
    if (!this.#wanted) return track.stop(); // The caller has said stop meanwhile.
    [this.#track, this.isTimed] = [track, true];
    track.onended = () => this.#lose();
    track.onmute = track.onunmute = () => this.#noticeTorch();
    this.#video.srcObject = stream;
    this.#video.play().catch(() => {});
    this.#follow(track);
  }

  #stop() {
    for (const track of [this.#track, this.#adjusted?.track]) track?.stop();
    this.#track = this.#opened = this.#adjusted = this.#video.srcObject = null;
    this.#canvas.hidden = true;
    this.#wasLit = false;
  }

  #lose() {
    this.#stop();
    this.onLost();
  }

  /** Meanwhile the live video comes from the canvas, so that it keeps its size. */
  async #enlarged(work) {
    const [track, hardware, usual] = [this.#track, this.hardware, this.#pixels];
    const isLarge = () => this.#pixels > 1.1 * usual;
    const resize = async (size, isDone) => {
      await hardware.resize(size);
      const untilMs = performance.now() + RESIZING_MS;
      do await this.#nextFrame();
      while (!isDone() && performance.now() < untilMs);
    };
    await this.#setEnlarged(true);
    try {
      await resize(LARGEST, isLarge);
      for (let frames = 0; frames < SETTLING_FRAMES; frames++) await this.#nextFrame();
      work();
    } catch {} // The smaller frame will do.
    if (track === this.#track) await resize(SHAPE, () => !isLarge()).catch(() => {});
    if (track === this.#track && isLarge()) this.#lose(); // It opens again at its usual size.
    await this.#setEnlarged(false);
  }

  #setEnlarged(isEnlarged) {
    this.#isEnlarged = isEnlarged;
    this.#chooseView();
    return this.onOutput();
  }

  #chooseView() {
    this.#canvas.hidden = !this.isOpen || (isNeutral(this.#look) && !this.#isEnlarged);
    this.#paint();
  }

  #noticeTorch() {
    if (this.#isEnlarged || this.isTorchOn === this.#wasLit) return;
    this.#wasLit = !this.#wasLit;
    this.onTorch();
  }

  #nextFrame() {
    return Promise.race([
      new Promise((resolve) => this.#awaitingFrame.push(resolve)),
      sleep(FRAME_MS).then(() => Promise.reject(new Error("the camera gave no frame"))),
    ]);
  }

  #paint() {
    const size = this.#size;
    if (!this.#canvas.hidden && size[0]) {
      draw(
        this.#canvas,
        this.#video,
        size,
        Math.min(1, VIDEO_SIDE / Math.max(...size)),
        this.#look,
      );
      this.#adjusted?.update();
    }
  }

  /** `captureTime` is when the sensor took the frame, which browsers give where they know it. */
  #follow(track) {
    const video = this.#video;
    const step = (nowMs, { captureTime } = {}) => {
      if (track !== this.#track) return;
      if (video.requestVideoFrameCallback) video.requestVideoFrameCallback(step);
      else setTimeout(() => step(performance.now()), 33);
      if (!nowMs || !video.videoWidth) return;
      this.isTimed &&= captureTime !== undefined;
      this.onFrame(video, seconds(captureTime ?? nowMs));
      this.#paint();
      this.#noticeTorch();
      for (const resolve of this.#awaitingFrame.splice(0)) resolve();
    };
    step();
  }
}
