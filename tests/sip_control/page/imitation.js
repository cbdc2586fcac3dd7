// What phones are reported to do and no browser here does, laid over Chromium's fake devices.
// A test changes `phone` to choose which of it happens.

window.phone = {
  lenses: ["camera2 1, facing front", "camera2 0, facing back"],
  broken: [], // Lenses that are listed, but cannot be opened.
  asks: [], // "video" or "audio": each request waits for `phone.answer`.
  prompts: [],
  torch: "true", // Or "stale", which reports its state before last; or "dead".
  microphone: "free", // In a phone call, "silent" or "busy".
  isOldChromium: false, // It refuses a size beside controls.
  hardware: {},
  constraints: null,
  answer(isAllowed) {
    this.asks = [];
    for (const prompt of this.prompts.splice(0)) prompt(isAllowed);
  },
};

{
  const UNTOUCHED = { zoom: 1, torch: false, exposureCompensation: 0 };
  const [devices, track] = [navigator.mediaDevices, MediaStreamTrack.prototype];
  const [open, settings] = [devices.getUserMedia.bind(devices), track.getSettings];
  const modeOf = (label) => (/front|vorder/i.test(label) ? "user" : "environment");
  let [isAllowed, torchBefore] = [false, false];

  navigator.permissions.query = async ({ name }) => {
    const kind = { camera: "video", microphone: "audio" }[name];
    return { state: phone.asks.includes(kind) ? "prompt" : "granted" };
  };

  devices.enumerateDevices = async () =>
    phone.lenses.map((label) => ({
      kind: "videoinput",
      label: isAllowed ? label : "",
      deviceId: isAllowed ? label : "",
      getCapabilities: () => (isAllowed ? { facingMode: [modeOf(label)] } : {}),
    }));

  devices.getUserMedia = async ({ video, audio }) => {
    const isAsked = phone.asks.includes(video ? "video" : "audio");
    if (isAsked && !(await new Promise((answer) => phone.prompts.push(answer))))
      throw new DOMException("Permission denied", "NotAllowedError");
    if (audio && phone.microphone === "busy") throw new DOMException("In use", "NotReadableError");
    if (audio && phone.microphone === "silent")
      return new AudioContext().createMediaStreamDestination().stream;
    if (audio) return open({ audio });
    const { deviceId, facingMode, ...size } = video;
    const lens = deviceId?.exact ?? phone.lenses.find((label) => modeOf(label) === facingMode);
    if (phone.broken.includes(lens)) throw new DOMException("No source", "NotReadableError");
    isAllowed = true;
    phone.hardware = { ...UNTOUCHED, deviceId: lens, facingMode: modeOf(lens) };
    return open({ video: size });
  };

  track.getCapabilities = () => ({
    width: { max: 640 },
    height: { max: 480 },
    zoom: { min: 0.5, max: 2, step: 0.1 },
    torch: phone.hardware.facingMode === "environment",
    focusMode: ["continuous", "single-shot"],
    exposureCompensation: { min: -2, max: 2, step: 0.5 },
  });

  track.getSettings = function () {
    const lag = phone.torch === "stale" ? { torch: torchBefore } : {};
    return { ...settings.call(this), ...(this.kind === "video" && { ...phone.hardware, ...lag }) };
  };

  track.applyConstraints = async (constraints) => {
    if (phone.isOldChromium && constraints.width && constraints.advanced)
      throw new DOMException("Mixing ImageCapture and non-ImageCapture", "OverconstrainedError");
    torchBefore = phone.hardware.torch;
    phone.constraints = constraints;
    Object.assign(phone.hardware, UNTOUCHED, ...(constraints.advanced ?? []));
    if (phone.torch === "dead") phone.hardware.torch = false;
  };
}
