// The camera: its frames, the caller's view of them, and pictures.

import { CanvasTrack } from "./canvas_track.js";
import { Hardware } from "./hardware.js";
import { NEUTRAL, draw, isNeutral } from "./look.js";
import { seconds, sleep } from "./memory.js";
import { VIDEO_SIDE } from "./publisher.js";
import { $ } from "./screen.js";

const SHAPE = { width: { ideal: 1280 }, height: { ideal: 960 }, frameRate: { ideal: 30 } };
const LARGEST = { width: { ideal: 2592 }, height: { ideal: 1944 } };
const MODES = { rear: "environment", front: "user" };
const FRAME_MS = 3000;

const patiently = (promise, what) =>
  Promise.race([
    promise,
    sleep(FRAME_MS).then(() => Promise.reject(new Error(`the camera gave no ${what}`))),
  ]);

export class Camera {
  /** These three are of the camera that was last open. */
  hardware = null;
  facing = null;
  hasBoth = false;
  #asked = null;
  #track = null;
  #adjusted = null;
  #look = NEUTRAL;
  #closings = 0;
  #awaitingFrame = [];
  #video = $("camera");
  #canvas = $("adjusted");

  /** `onFrame` gets the video element and the frame's time. `onLost`: another app has the camera. */
  constructor({ onFrame, onLost }) {
    Object.assign(this, { onFrame, onLost });
  }

  get isOpen() {
    return this.#track !== null;
  }

  /** What the caller sees is what is sent. Untouched video skips the canvas, to spare the battery. */
  get output() {
    if (!this.isOpen || isNeutral(this.#look)) return this.#track;
    return (this.#adjusted ??= new CanvasTrack(this.#canvas)).track;
  }

  async open(facing) {
    if (this.isOpen && [this.facing, this.#asked].includes(facing)) return;
    this.close(); // A phone runs one camera at a time.
    const closings = this.#closings;
    const stream = await navigator.mediaDevices.getUserMedia({
      video: { ...SHAPE, facingMode: MODES[facing] },
    });
    const [track] = stream.getVideoTracks();
    if (closings !== this.#closings) return track.stop(); // The caller has said stop meanwhile.
    [this.#track, this.#asked] = [track, facing];
    track.onended = () => {
      this.close();
      this.onLost();
    };
    this.#video.srcObject = stream;
    this.#video.play().catch(() => {});
    this.#follow(track);
    const cameras = (await navigator.mediaDevices.enumerateDevices()).filter(
      ({ kind }) => kind === "videoinput",
    );
    // Android fills in a camera's capabilities only once it runs.
    await this.#nextFrame().catch(() => {});
    this.facing =
      Object.keys(MODES).find((side) => MODES[side] === track.getSettings().facingMode) ?? null;
    this.hasBoth = this.facing !== null && cameras.length > 1;
    this.hardware = new Hardware(track);
  }

  close() {
    this.#closings++;
    for (const track of [this.#track, this.#adjusted?.track]) track?.stop();
    this.#track = this.#adjusted = this.#video.srcObject = null;
    this.#canvas.hidden = true;
  }

  /** A measurement needs untouched frames, so software takes over the look meanwhile. */
  async adjust(look, torch, isMeasuring) {
    if (!this.isOpen) return;
    const rest = await this.hardware.set(isMeasuring ? NEUTRAL : look, torch);
    this.#look = isMeasuring ? look : rest;
    this.#canvas.hidden = !this.isOpen || isNeutral(this.#look);
    this.#paint();
  }

  /** A canvas of that many megapixels. While measuring, the camera is not disturbed for it. */
  async picture(megapixels, isMeasuring) {
    const [canvas, track] = [document.createElement("canvas"), this.#track];
    const take = (source, size) =>
      draw(canvas, source, size, Math.sqrt((megapixels * 1e6) / (size[0] * size[1])), this.#look);
    const pixels = () => this.#video.videoWidth * this.#video.videoHeight;
    await this.#nextFrame();
    take(this.#video, this.#size);
    if (isMeasuring || pixels() >= megapixels * 1e6 * this.#look.zoom ** 2) return canvas;
    try {
      if (window.ImageCapture) {
        const photo = await createImageBitmap(
          await patiently(new ImageCapture(track).takePhoto(), "photo"),
        );
        if (photo.width * photo.height > pixels()) take(photo, [photo.width, photo.height]);
        photo.close();
      } else {
        const usual = track.getConstraints();
        try {
          await track.applyConstraints({ ...usual, ...LARGEST });
          for (let frames = 0; frames < 3; frames++) await this.#nextFrame();
          take(this.#video, this.#size);
        } finally {
          await track.applyConstraints(usual);
        }
      }
    } catch {} // The frame of video will do.
    return canvas;
  }

  get #size() {
    return [this.#video.videoWidth, this.#video.videoHeight];
  }

  #nextFrame() {
    return patiently(new Promise((resolve) => this.#awaitingFrame.push(resolve)), "frame");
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
      this.onFrame(video, seconds(captureTime ?? nowMs));
      this.#paint();
      for (const resolve of this.#awaitingFrame.splice(0)) resolve();
    };
    step();
  }
}
