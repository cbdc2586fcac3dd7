// The phone's controls: what each does, and what the caller's choice lets through.

import { Camera } from "./camera.js";
import { CONTROLS } from "./facts.js";
import { NEUTRAL, magnification } from "./look.js";
import { memory, remember } from "./memory.js";
import { Microphone } from "./microphone.js";
import { Pictures } from "./pictures.js";
import { Place } from "./place.js";
import { Prompts, isRefusal } from "./prompts.js";
import { Publisher } from "./publisher.js";
import { Refusal, check, covers, isAllowed, needsSound, usesCamera, usesSound } from "./rules.js";
import { Finger, Motion } from "./samples.js";
import * as screen from "./screen.js";
import { Stills } from "./stills.js";
import { AWAITED, TOLD } from "./told.js";

const WITH_ANY_CAMERA = ["camera", "snapshot", "resolution", ...Object.keys(NEUTRAL)];
const INITIAL = Object.fromEntries(
  Object.entries(CONTROLS).map(([name, { initial }]) => [name, initial]),
);
const HAS_WEBRTC = Boolean(window.RTCPeerConnection);
/** Chromium alone stamps a frame with when it was exposed. WebKit gives when it was delivered. */
const STAMPS_EXPOSURE = "userAgentData" in navigator;

/**
 * Opening a sensor may wait on the caller for as long as they like, so it never happens in a turn.
 * A command is an order while its sensors open, and changes the values only once they have.
 */
export class Device {
  /** "video", "pictures", "audio" for location only, or null for nothing. */
  #sharing = null;
  #values = { ...INITIAL, ...memory.values };
  #orders = new Set();
  #turn = Promise.resolve();
  #choices = 0;
  #hello = "";
  #lightsFinger = true;
  #isRawLost = false;
  #isVideoFailing = false;
  #isInCpr = false;
  #isClosed = false;

  /** `voice` is null unless this page carries the call's sound. */
  constructor(socket, voice) {
    const send = (message) => socket.send(message);
    const sendSamples = (message) => socket.sendSamples(message);
    const prompts = new Prompts(() => this.#report());
    Object.assign(this, { send, voice, prompts, pictures: new Pictures() });
    this.finger = new Finger(sendSamples);
    this.motion = new Motion(sendSamples, () => this.refresh());
    this.microphone = new Microphone({
      prompts,
      send: sendSamples,
      onTrack: (track) => voice?.use(track),
    });
    this.publisher = new Publisher((isFailing) => {
      this.#isVideoFailing = isFailing;
      this.#report();
    });
    this.stills = new Stills(async () => socket.isUp && this.#sendStill());
    this.camera = new Camera({
      prompts,
      onFrame: (...frame) => this.finger.add(...frame),
      onOutput: () => this.#publish(),
      onTorch: () => {
        this.#values.torch &&= this.camera.isTorchOn;
        this.#report();
      },
      onLost: () => this.refresh(),
    });
    const onTrouble = (problem) => this.complain("location", problem) && this.#report();
    this.place = new Place({ send, onTrouble });
  }

  /** The caller's choice. Whatever it forbids stops at once, even while a command is under way. */
  async share(sharing, isResumed = false) {
    const choice = ++this.#choices;
    this.#sharing = sharing;
    if (!isResumed) this.#values.camera = sharing === "video";
    screen.dropQuestion();
    for (const topic of ["camera", "location", "microphone"]) this.complain(topic, null);
    if (!isSecureContext) this.complain("camera", "insecure");
    const settling = this.refresh();
    this.#report();
    // The location comes second, so that the caller meets one prompt at a time if they answer it.
    await new Promise((go) => this.prompts.during(settling, () => ["camera"], go).then(go));
    if (choice === this.#choices && this.#sharing && isSecureContext) this.place.start();
    this.#report(true);
  }

  /** Make the world match the choice and the values again. If one sensor fails, the rest go on. */
  async refresh() {
    this.#stopWhatIsForbidden();
    this.#openMicrophone().catch(() => {});
    await this.#openCamera().catch(() => this.#giveCameraUp());
    await this.#adjust();
  }

  /** The server has welcomed us back, and may have missed anything. */
  resume() {
    this.#hello &&= "stale";
    this.#report();
    this.place.repeat();
    this.publisher.resume();
  }

  followCpr(isOn) {
    if (isOn === this.#isInCpr) return;
    this.#isInCpr = isOn;
    if (isOn && this.isAsking) screen.dropQuestion();
    for (const order of this.#orders) {
      if (isOn && order.name === "measure" && order.value !== "off") this.#orders.delete(order);
    }
    this.motion.run(this.#wantsMotion, Boolean(this.#sharing));
    this.#report();
  }

  close() {
    this.#isClosed = true;
    this.#sharing = this.voice = null;
    this.#stopWhatIsForbidden();
    this.microphone.close();
    this.stills.run(false);
  }

  complain(topic, problem) {
    const isNews = !this.#isClosed && screen.showProblem(topic, problem);
    if (isNews && problem) this.send({ type: "status", text: TOLD[problem] });
    return isNews;
  }

  /**
   * Gives the fields of a result. The server sends no other command until it has one, so if this
   * has to wait for the caller, `onWait` gets a `timeout` to send meanwhile.
   */
  async obey(name, value = null, onWait = () => {}) {
    const order = { name, value, sensors: [] };
    try {
      check(name, value);
      this.#require(name, value);
      this.#enter(order);
      const result = await this.prompts.during(
        this.#carryOut(order),
        () => this.#sensorsFor(order),
        (sensor) => onWait({ status: "timeout", reason: AWAITED[sensor] }),
      );
      return { status: "applied", value: result };
    } catch (error) {
      const status = error.status ?? (isRefusal(error) ? "denied" : "failed");
      return { status, reason: (error.message || error.name || "it did not work").slice(0, 150) };
    } finally {
      this.#orders.delete(order);
      if (order.sensors.length) this.refresh();
      this.#report();
    }
  }

  get #controls() {
    const { hardware, hasBoth } = this.camera;
    const mayHaveCamera = Boolean(navigator.mediaDevices) && !this.hasNoCamera;
    const has = {
      ...Object.fromEntries(WITH_ANY_CAMERA.map((name) => [name, mayHaveCamera])),
      torch: hardware?.hasTorch,
      focus: hardware?.canFocus,
      facing: hasBoth,
      lens: this.camera.lensesOn(this.#values.facing) > 1,
      locate: this.place.isOn,
      microphone: this.voice,
      measure: this.#measurements.length,
    };
    return Object.keys(CONTROLS).filter((name) => has[name]);
  }

  get #measurements() {
    const hasCamera = navigator.mediaDevices && !this.hasNoCamera;
    const hasSound = navigator.mediaDevices && window.AudioWorkletNode;
    const can = (what) => (hasCamera || !this.#usesCamera(what)) && (hasSound || !usesSound(what));
    return CONTROLS.measure.options.filter((what) => !["off", "face"].includes(what) && can(what));
  }

  /** The one gate that every frame of video passes. */
  get #isStreaming() {
    return this.#sharing === "video" && this.#values.camera && !document.hidden;
  }

  get #lacksVideo() {
    return this.#sharing === "video" && (!HAS_WEBRTC || this.#isVideoFailing);
  }

  /** With pictures only, the camera runs so that the caller can aim it; nothing leaves unasked. */
  get #wantsCamera() {
    const isInUse = this.#sharing === "pictures" || this.#values.camera || this.#usesCamera();
    const isWanted = isInUse || this.#isOrdered("camera");
    return covers(this.#sharing, "pictures") && isWanted && !document.hidden;
  }

  get #microphoneMode() {
    const isListening = usesSound(this.#values.measure) || this.#isOrdered("microphone");
    return isListening && !this.#isRawLost ? "raw" : this.voice ? "voice" : null;
  }

  /** In CPR nothing is asked, so it runs only where that needs no question. */
  get #wantsMotion() {
    const forCpr =
      this.#isInCpr && covers(this.#sharing, "pictures") && !this.motion.needsPermission;
    return this.motion.isPresent && (forCpr || this.#values.measure === "breathing");
  }

  #usesCamera(what = this.#values.measure) {
    return usesCamera(what, this.motion.isPresent);
  }

  #isOrdered(sensor) {
    return [...this.#orders].some(({ sensors }) => sensors.includes(sensor));
  }

  #ordered(name) {
    return [...this.#orders].find((order) => order.name === name)?.value;
  }

  /** Those that must be open before it can be carried out. */
  #sensorsFor({ name, value }) {
    const isMeasure = name === "measure";
    const needs = {
      accelerometer: isMeasure && value === "breathing" && this.motion.isPresent,
      camera:
        (isMeasure && this.#usesCamera(value)) ||
        name === "snapshot" ||
        (name === "camera" && value) ||
        (this.#wantsCamera && ["facing", "lens", "focus"].includes(name)) ||
        (this.#wantsCamera && name === "torch" && value),
      microphone: isMeasure && needsSound(value),
      geolocation: name === "locate",
    };
    return Object.keys(needs).filter((sensor) => needs[sensor]);
  }

  #inTurn(work) {
    const done = this.#turn.then(work);
    this.#turn = done.catch(() => {});
    return done;
  }

  #require(name, value) {
    if (!isAllowed(name, value, this.#sharing, this.motion.isPresent)) {
      const shared =
        { pictures: "pictures only", audio: "location only" }[this.#sharing] ?? "nothing";
      throw new Refusal("denied", `the caller shares ${shared}`);
    }
    if (!this.#controls.includes(name))
      throw new Refusal("unsupported", `this browser has no ${name} control`);
    if (name === "measure" && ![...this.#measurements, "off"].includes(value)) {
      throw new Refusal("unsupported", `this browser cannot measure ${value}`);
    }
    if (name === "lens" && value > this.camera.lensesOn(this.#values.facing)) {
      throw new Refusal("unsupported", `this side of the phone has no lens ${value}`);
    }
    const needsView = ["snapshot", "focus", "facing", "lens", "torch"].includes(name);
    if (document.hidden && needsView && value !== false) {
      throw new Error("the page is out of the caller's view, so its camera is stopped");
    }
  }

  /** The call-taker's latest word stands, however late the caller answers an earlier one. */
  #enter(order) {
    const isStop = order.name === "camera" && !order.value;
    for (const other of this.#orders) {
      const isSame = other.name === order.name && CONTROLS[order.name].kind !== "Action";
      const isStopped = isStop && other.name !== "snapshot" && other.sensors.includes("camera");
      if (isSame || isStopped) this.#orders.delete(other);
    }
    this.#orders.add(order);
  }

  #requireStanding(order) {
    this.#require(order.name, order.value);
    if (!this.#orders.has(order)) throw new Error("it was called off before it could be done");
  }

  /** Nothing is awaited before a camera is asked for, since iOS asks again less often in a tap. */
  async #carryOut(order) {
    const { name, value } = order;
    if (name === "measure") await this.#askFor(order);
    order.sensors = this.#sensorsFor(order);
    if (order.sensors.includes("camera")) await this.#openCamera();
    if (order.sensors.includes("microphone")) await this.#openMicrophone();
    if (name === "locate") return this.prompts.watch("geolocation", this.place.locate());
    return this.#inTurn(() => {
      this.#requireStanding(order);
      return CONTROLS[name].kind === "Action" ? this.#act(name) : this.#set(name, value);
    });
  }

  /** "Location only" promised no other sensor, so the caller is asked first. */
  async #askFor(order) {
    const what = order.value;
    if (this.isAsking) screen.dropQuestion();
    const permit = () => this.prompts.watch("accelerometer", this.motion.permit());
    const needsTap = what === "breathing" && this.motion.needsPermission && !(await permit());
    this.#requireStanding(order); // With no sensor after all, breathing takes the camera.
    if (needsTap || (what !== "off" && this.#sharing === "audio")) {
      const [question, sensor] =
        what === "breathing" ? ["ask_motion", "accelerometer"] : ["ask_microphone", "microphone"];
      const asking = (this.isAsking = screen.ask(question, () => !needsTap || permit()));
      const isAgreed = await this.prompts.watch(sensor, asking, true);
      if (this.isAsking === asking) this.isAsking = null;
      this.#requireStanding(order);
      if (!isAgreed) throw new Refusal("denied", "the caller did not allow it");
    }
    this.#isRawLost = false;
    if (!this.voice) this.complain("microphone", null);
  }

  async #set(name, value) {
    const values = this.#values;
    if (name === "torch" && value && !this.camera.isOpen) throw new Error("the camera is off");
    if (name === "torch") this.#lightsFinger = false;
    if (name === "measure" && !this.#usesCamera()) this.#lightsFinger = true;
    if (name === "camera" && !value && this.#usesCamera()) values.measure = "off";
    if (name === "facing" && value !== values.facing) values.lens = INITIAL.lens;
    values[name] = value;
    await this.#match();
    if (["camera", "measure"].includes(name)) this.#openMicrophone().catch(() => {});
    this.#require(name, value); // The caller may have changed their mind meanwhile.
    if (this.#reported[name] !== value) throw new Error("the camera did not do it");
    return value;
  }

  async #act(name) {
    if (!this.camera.isOpen) throw new Error("the camera is off");
    if (name === "focus") return this.camera.hardware.focus();
    await this.#match();
    const canvas = await this.camera.picture(this.#values.resolution, !this.#usesCamera());
    this.#require(name, null);
    return this.pictures.add(canvas);
  }

  async #sendStill() {
    if (!this.camera.isOpen || this.#usesCamera() || screen.isSendingPicture()) return false;
    const canvas = await this.camera.picture(CONTROLS.resolution.low, false);
    return this.#isStreaming && Boolean(await this.pictures.add(canvas));
  }

  #stopWhatIsForbidden() {
    const values = this.#values;
    const allows = (name, value) => isAllowed(name, value, this.#sharing, this.motion.isPresent);
    for (const name of ["camera", "torch", "measure"]) {
      if (!allows(name, values[name])) values[name] = INITIAL[name];
    }
    for (const order of this.#orders) {
      if (!allows(order.name, order.value)) this.#orders.delete(order);
    }
    if (!this.#isStreaming) this.publisher.show(null);
    if (!this.#wantsCamera) this.camera.close();
    if (!this.#wantsCamera && !document.hidden) values.torch = false;
    if (!covers(this.#sharing, "pictures")) this.pictures.withdraw();
    if (this.microphone.mode === "raw" && this.#microphoneMode !== "raw") this.microphone.close();
    if (!this.#wantsMotion) this.motion.run(false, Boolean(this.#sharing));
    if (!this.#sharing) this.place.stop();
  }

  async #openCamera() {
    if (!this.#wantsCamera) return;
    const values = this.#values;
    const facing = this.#ordered("facing") ?? values.facing;
    const lens = this.#ordered("lens") ?? (facing === values.facing ? values.lens : INITIAL.lens);
    this.#show(); // iOS plays only a video that is on the screen.
    try {
      await this.camera.open(facing, lens);
      this.hasNoCamera = false;
    } catch (error) {
      this.hasNoCamera = error.name === "NotFoundError";
      const failure = this.hasNoCamera ? "camera_missing" : "camera_failed";
      const problem = isRefusal(error) ? "camera_refused" : failure;
      this.complain("camera", isSecureContext ? problem : "insecure");
      if (isRefusal(error)) this.#giveCameraUp(); // Or the caller would be asked again at once.
      throw error;
    }
  }

  /** Which brings back the buttons that try it again. */
  #giveCameraUp() {
    if (covers(this.#sharing, "pictures")) this.#sharing = "audio";
    this.#stopWhatIsForbidden();
  }

  async #openMicrophone() {
    const mode = this.#microphoneMode;
    try {
      await this.microphone.open(mode);
      if (this.microphone.track) this.complain("microphone", null);
    } catch (error) {
      const failure = this.voice ? "microphone_failed" : "microphone_busy";
      const refusal = this.voice ? "microphone_refused" : "microphone_withheld";
      this.complain("microphone", isRefusal(error) ? refusal : failure);
      if (mode === "raw") {
        this.#isRawLost = true;
        if (needsSound(this.#values.measure)) this.#values.measure = "off";
        this.#openMicrophone().catch(() => {}); // For the voice.
      }
      throw error;
    } finally {
      this.#mute();
      this.#report();
    }
  }

  #adjust() {
    return this.#inTurn(() => this.#match());
  }

  /** Sets whatever is open to the values, and the values to what the camera then does. */
  async #match() {
    this.#stopWhatIsForbidden();
    const [values, camera, isMeasuring] = [this.#values, this.camera, this.#usesCamera()];
    const look = Object.fromEntries(Object.keys(NEUTRAL).map((name) => [name, values[name]]));
    const torch = values.torch || (isMeasuring && this.#lightsFinger);
    await camera.adjust({ ...look, zoom: magnification(look.zoom) }, torch, isMeasuring);
    if (camera.isOpen) {
      values.torch &&= camera.isTorchOn;
      Object.assign(values, { facing: camera.facing ?? values.facing, lens: camera.lens });
    }
    this.finger.isOn = isMeasuring;
    this.motion.run(this.#wantsMotion, Boolean(this.#sharing));
    this.#mute();
    await this.#publish();
    this.#report();
  }

  /** While the camera changes lens, the connection is kept for the next track. */
  async #publish() {
    if (!this.#isStreaming) await this.publisher.show(null);
    else if (HAS_WEBRTC && this.camera.isOpen) await this.publisher.show(this.camera.output);
  }

  #mute() {
    if (this.microphone.track) this.microphone.track.enabled = this.#values.microphone;
  }

  get #reported() {
    return { ...this.#values, torch: this.camera.isTorchOn };
  }

  /** An error of 50 ms between a frame and a sound is one of 21 mmHg. */
  get #isTimed() {
    return STAMPS_EXPOSURE && this.camera.isTimed && this.microphone.isTimed;
  }

  #show() {
    if (this.#isClosed) return;
    const what = this.#values.measure;
    const hasView = covers(this.#sharing, "pictures");
    const awaits = {
      camera: this.#wantsCamera && this.prompts.has("camera"),
      microphone: this.microphone.mode && this.prompts.has("microphone"),
    };
    const shared = {
      video: this.#isStreaming && !this.#lacksVideo && !awaits.camera,
      pictures: hasView && !awaits.camera,
      location: this.place.isOn,
      microphone: this.microphone.track?.enabled,
      finger: this.#usesCamera(),
      motion: this.motion.isOn,
    };
    const pressure = this.#isTimed && !this.#isRawLost ? "both" : "finger";
    const drawings = { pressure, heart_sounds: "heart", off: null };
    screen.showDevice({
      sharing: this.#sharing,
      things: Object.keys(shared).filter((thing) => shared[thing]),
      hasView,
      cameraOn: this.#wantsCamera,
      coaching: what in drawings ? drawings[what] : this.#usesCamera() ? "finger" : "chest",
    });
    for (const [sensor, isAwaited] of Object.entries(awaits))
      this.complain(`${sensor}-prompt`, isAwaited ? `${sensor}_awaited` : null);
    const needsStills = this.#isStreaming && this.#lacksVideo;
    this.complain("video", needsStills ? (HAS_WEBRTC ? "video_failed" : "video_missing") : null);
    this.stills.run(needsStills);
  }

  /** To the caller and the server. The first hello waits until there is something true to say. */
  #report(mayBeFirst = false) {
    if (this.#isClosed) return;
    this.#show();
    remember({ sharing: this.#sharing, values: this.#values });
    if (!this.#hello && !mayBeFirst) return;
    const [controls, values] = [this.#controls, this.#reported];
    const hello = {
      type: "hello",
      version: 1,
      controls,
      measurements: this.#measurements,
      values: Object.fromEntries(
        controls.map((name) => [name, values[name]]).filter(([, value]) => value !== null),
      ),
      sharing: this.#sharing ?? "audio",
      motion: this.motion.isPresent,
      paused: document.hidden,
      no_video: this.#lacksVideo,
      untimed: !this.#isTimed,
      lenses: this.camera.lensesOn(values.facing),
    };
    if (JSON.stringify(hello) !== this.#hello) this.send(hello);
    this.#hello = JSON.stringify(hello);
  }
}
