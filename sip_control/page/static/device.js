// The phone's controls: what each does, and what the caller's choice lets through.

import { Camera } from "./camera.js";
import { CONTROLS } from "./facts.js";
import { NEUTRAL, magnification } from "./look.js";
import { memory, remember } from "./memory.js";
import { Microphone } from "./microphone.js";
import { Pictures } from "./pictures.js";
import { Place } from "./place.js";
import { Publisher } from "./publisher.js";
import { Refusal, check, covers, isAllowed, usesCamera, usesSound } from "./rules.js";
import { Finger, Motion } from "./samples.js";
import * as screen from "./screen.js";

const WITH_ANY_CAMERA = ["camera", "snapshot", "resolution", ...Object.keys(NEUTRAL)];
const INITIAL = Object.fromEntries(
  Object.entries(CONTROLS).map(([name, { initial }]) => [name, initial]),
);
/** What the call-taker is told of each problem that the caller is shown. */
const TOLD = {
  camera_refused: "the camera was not allowed",
  camera_missing: "it has no camera",
  camera_failed: "the camera cannot be used; another app may have it",
  location_refused: "location was not allowed",
  location_failed: "it cannot find its location",
  microphone_refused: "the microphone was not allowed",
  microphone_failed: "the microphone cannot be used",
  insecure: "the page is not served by HTTPS, so the browser gives it no camera or location",
  video_failed: "video is not getting through its network; try a picture",
  voice_failed: "sound is not getting through its network; write to the caller",
};

const isRefusal = (error) => ["NotAllowedError", "SecurityError"].includes(error.name);

export class Device {
  /** "video", "pictures", "audio" for location only, or null for nothing. */
  #sharing = null;
  #values = { ...INITIAL, ...memory.values };
  #turn = Promise.resolve();
  #choices = 0;
  #hello = "";
  #torchIsOurs = false;
  #isInCpr = false;
  #isClosed = false;

  /** `voice` is null unless this page placed the call. */
  constructor(socket, voice) {
    const send = (message) => socket.send(message);
    const sendSamples = (message) => socket.sendSamples(message);
    Object.assign(this, { send, voice, pictures: new Pictures(), finger: new Finger(sendSamples) });
    this.motion = new Motion(sendSamples, () => this.refresh());
    this.microphone = new Microphone({ send: sendSamples, onTrack: (track) => voice?.use(track) });
    this.publisher = new Publisher((isFailing) =>
      this.complain("video", isFailing ? "video_failed" : null),
    );
    this.camera = new Camera({
      onFrame: (...frame) => this.finger.add(...frame),
      onLost: () => this.refresh(),
    });
    const onTrouble = (problem) => this.complain("location", problem) && this.#report();
    this.place = new Place({ send, onTrouble });
  }

  /** The caller's choice. Whatever it forbids stops at once, even while a command is under way. */
  share(sharing, isResumed = false) {
    const choice = ++this.#choices;
    this.#sharing = sharing;
    if (!isResumed) this.#values.camera = sharing === "video";
    screen.dropQuestion();
    for (const topic of ["camera", "location", "microphone"]) this.complain(topic, null);
    this.#stopWhatIsForbidden();
    if (this.#hello) this.#report();
    if (!isSecureContext) this.complain("camera", "insecure");
    this.#openVoice();
    return this.refresh().then(() => {
      // Last, so that the caller meets one of the browser's questions at a time.
      if (choice === this.#choices && sharing && isSecureContext) this.place.start();
      this.#report(true);
    });
  }

  /** Make the world match the choice and the values again. If the camera fails, the rest goes on. */
  refresh() {
    if (document.hidden) this.#stopWhatIsForbidden();
    return this.#inTurn(async () => {
      await this.#settleCamera().catch(() => {
        if (covers(this.#sharing, "pictures")) this.#sharing = "audio";
        this.#stopWhatIsForbidden();
      });
      await this.#settleSenses().catch(() => {
        this.#values.measure = "off";
        return this.#settle().catch(() => {});
      });
      this.#report();
    });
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
    this.motion.run(this.#wantsMotion, Boolean(this.#sharing));
    this.#report();
  }

  close() {
    this.#isClosed = true;
    this.#sharing = this.voice = null;
    this.#stopWhatIsForbidden();
    this.microphone.close();
  }

  complain(topic, problem) {
    const isNews = !this.#isClosed && screen.showProblem(topic, problem);
    if (isNews && problem) this.send({ type: "status", text: TOLD[problem] });
    return isNews;
  }

  /** Gives the fields of a result. */
  async obey(name, value = null) {
    try {
      check(name, value);
      if (name === "measure") await this.#askFor(value);
      const run = () =>
        CONTROLS[name].kind === "Action" ? this.#act(name) : this.#set(name, value);
      const result = await this.#inTurn(() => {
        this.#require(name, value);
        return run();
      });
      return { status: "applied", value: result };
    } catch (error) {
      const status = error.status ?? (isRefusal(error) ? "denied" : "failed");
      return { status, reason: (error.message || error.name || "it did not work").slice(0, 150) };
    } finally {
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

  /** With pictures only, the camera runs so that the caller can aim it; nothing leaves unasked. */
  get #wantsCamera() {
    const isInUse = this.#sharing === "pictures" || this.#values.camera || this.#usesCamera();
    return covers(this.#sharing, "pictures") && isInUse && !document.hidden;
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
    if (document.hidden && ["snapshot", "focus", "facing", "torch"].includes(name)) {
      throw new Error("the page is out of the caller's view, so its camera is stopped");
    }
  }

  /** "Location only" promised no other sensor, so the caller is asked first. */
  async #askFor(what) {
    this.#require("measure", what);
    if (this.isAsking) screen.dropQuestion();
    const needsTap =
      what === "breathing" && this.motion.needsPermission && !(await this.motion.permit());
    const isFelt = what === "breathing" && this.motion.isPresent;
    this.#require("measure", what); // With no sensor after all, breathing takes the camera.
    if (!needsTap && (what === "off" || this.#sharing !== "audio")) return;
    this.send({ type: "status", text: "the caller is being asked to allow it" });
    const asking = (this.isAsking = screen.ask(
      isFelt ? "ask_motion" : "ask_microphone",
      () => !needsTap || this.motion.permit(),
    ));
    const isAgreed = await asking;
    if (this.isAsking === asking) this.isAsking = null;
    if (!isAgreed) throw new Refusal("denied", "the caller did not allow it");
  }

  async #set(name, value) {
    const values = this.#values;
    const before = { [name]: values[name], measure: values.measure };
    values[name] = value;
    if (name === "camera" && !value && this.#usesCamera()) values.measure = "off";
    if (name === "torch") this.#torchIsOurs = false;
    try {
      await this.#settle();
    } catch (error) {
      Object.assign(values, before);
      this.refresh();
      throw error;
    }
    this.#require(name, value); // The caller may have changed their mind meanwhile.
    if (values[name] !== value) throw new Error("the camera did not do it");
    return value;
  }

  async #act(name) {
    if (name === "locate") return this.place.locate();
    if (name === "focus") {
      if (!this.camera.isOpen) throw new Error("the camera is off");
      return this.camera.hardware.focus();
    }
    try {
      await this.#settleCamera(true);
      this.#report(); // The caller sees the camera come on.
      const canvas = await this.camera.picture(this.#values.resolution, this.#usesCamera());
      this.#require(name, null);
      return await this.pictures.add(canvas);
    } finally {
      await this.#settleCamera();
    }
  }

  #stopWhatIsForbidden() {
    const values = this.#values;
    for (const name of ["camera", "torch", "measure"]) {
      if (!isAllowed(name, values[name], this.#sharing, this.motion.isPresent))
        values[name] = INITIAL[name];
    }
    if (!this.#isStreaming) this.publisher.show(null);
    if (!this.#wantsCamera) this.camera.close();
    if (!covers(this.#sharing, "pictures")) this.pictures.withdraw();
    if (!usesSound(values.measure) && this.microphone.mode === "raw") this.microphone.close();
    if (!this.#wantsMotion) this.motion.run(false, Boolean(this.#sharing));
    if (!this.#sharing) this.place.stop();
  }

  async #settle() {
    await this.#settleCamera();
    await this.#settleSenses();
  }

  async #settleCamera(forPicture = false) {
    const [values, camera, isMeasuring] = [this.#values, this.camera, this.#usesCamera()];
    if (isMeasuring && !this.finger.isOn && !values.torch) values.torch = this.#torchIsOurs = true;
    if (!isMeasuring && this.#torchIsOurs) values.torch = this.#torchIsOurs = false;
    if (this.#wantsCamera || forPicture) {
      this.#show(true); // iOS plays only a video that is on the screen.
      try {
        await camera.open(values.facing);
      } catch (error) {
        this.hasNoCamera = error.name === "NotFoundError";
        const problem = isRefusal(error)
          ? "camera_refused"
          : this.hasNoCamera
            ? "camera_missing"
            : "camera_failed";
        this.complain("camera", isSecureContext ? problem : "insecure");
        throw error;
      }
    } else {
      camera.close();
    }
    if (camera.isOpen) {
      this.hasNoCamera = false;
      const look = Object.fromEntries(Object.keys(NEUTRAL).map((name) => [name, values[name]]));
      await camera.adjust({ ...look, zoom: magnification(look.zoom) }, values.torch, isMeasuring);
      Object.assign(values, {
        torch: camera.hardware.isTorchOn,
        facing: camera.facing ?? values.facing,
      });
    }
    this.finger.isOn = isMeasuring;
    await this.publisher.show(this.#isStreaming ? camera.output : null);
  }

  async #settleSenses() {
    const what = this.#values.measure;
    this.motion.run(this.#wantsMotion, Boolean(this.#sharing));
    if (usesSound(what)) await this.#openMicrophone("raw");
    else if (this.voice) this.#openVoice();
    else this.microphone.close();
    this.#mute();
  }

  /** Nothing waits for it: a caller who ignores the browser's question can still be seen. */
  #openVoice() {
    if (this.voice && !usesSound(this.#values.measure)) {
      this.#openMicrophone("voice")
        .catch(() => {})
        .then(() => this.#mute());
    }
  }

  async #openMicrophone(mode) {
    try {
      await this.microphone.open(mode);
      if (this.microphone.track) this.complain("microphone", null);
    } catch (error) {
      this.complain("microphone", isRefusal(error) ? "microphone_refused" : "microphone_failed");
      throw error;
    }
  }

  #mute() {
    if (this.microphone.track) this.microphone.track.enabled = this.#values.microphone;
    if (this.#hello) this.#report();
  }

  #show(isOpening = false) {
    if (this.#isClosed) return;
    const what = this.#values.measure;
    const hasView = covers(this.#sharing, "pictures");
    const shared = {
      video: this.#isStreaming,
      pictures: hasView,
      location: this.place.isOn,
      microphone: this.microphone.track?.enabled,
      finger: this.#usesCamera(),
      motion: this.motion.isOn,
    };
    const drawings = { pressure: "both", heart_sounds: "heart", off: null };
    screen.showDevice({
      sharing: this.#sharing,
      things: Object.keys(shared).filter((thing) => shared[thing]),
      hasView,
      cameraOn: isOpening || this.camera.isOpen,
      coaching: what in drawings ? drawings[what] : this.#usesCamera() ? "finger" : "chest",
    });
  }

  /** To the caller and the server. The first hello waits until there is something true to say. */
  #report(mayBeFirst = false) {
    if (this.#isClosed) return;
    this.#show();
    remember({ sharing: this.#sharing, values: this.#values });
    if (!this.#hello && !mayBeFirst) return;
    const controls = this.#controls;
    const hello = {
      type: "hello",
      version: 1,
      controls,
      measurements: this.#measurements,
      values: Object.fromEntries(
        controls.map((name) => [name, this.#values[name]]).filter(([, value]) => value !== null),
      ),
      sharing: this.#sharing ?? "audio",
      motion: this.motion.isPresent,
      paused: document.hidden,
    };
    if (JSON.stringify(hello) !== this.#hello) this.send(hello);
    this.#hello = JSON.stringify(hello);
  }
}
