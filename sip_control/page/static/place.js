// Live location.

const EVERY_MS = 5000;
const OPTIONS = { enableHighAccuracy: true, maximumAge: 10000 };
const LOCATE_MS = 8000;

export class Place {
  #watch = null;
  #newest = null;
  #told = "";
  #timer = null;

  /** `onTrouble` gets "location_refused", "location_failed", or null once there is a fix. */
  constructor({ send, onTrouble }) {
    Object.assign(this, { send, onTrouble });
  }

  get isOn() {
    return this.#watch !== null;
  }

  start() {
    if (this.isOn || !navigator.geolocation) return;
    const take = (position) => {
      this.#take(position);
      if (!this.#timer) this.#tell();
    };
    this.#watch = navigator.geolocation.watchPosition(take, (error) => this.#fail(error), OPTIONS);
  }

  stop() {
    if (this.isOn) navigator.geolocation.clearWatch(this.#watch);
    clearTimeout(this.#timer);
    this.#watch = this.#newest = this.#timer = null;
    this.#told = "";
  }

  /** The newest fix again, since the last may have been lost with the connection. */
  repeat() {
    this.#told = "";
    this.#tell();
  }

  /** While a watch runs, some browsers leave a second request unanswered until the phone moves. */
  async locate() {
    if (!this.#newest) {
      const options = { ...OPTIONS, timeout: LOCATE_MS };
      const position = await new Promise((...settle) =>
        navigator.geolocation.getCurrentPosition(...settle, options),
      );
      if (this.isOn) this.#take(position);
    }
    this.repeat();
  }

  #take({ coords: { latitude, longitude, accuracy, altitude } }) {
    this.#newest = {
      lat: latitude,
      lon: longitude,
      radius_m: accuracy,
      altitude_m: altitude,
      method: "browser",
    };
    this.onTrouble(null);
  }

  #tell() {
    clearTimeout(this.#timer);
    this.#timer = null;
    if (!this.#newest || JSON.stringify(this.#newest) === this.#told) return;
    this.#told = JSON.stringify(this.#newest);
    this.send({ type: "location", location: this.#newest });
    this.#timer = setTimeout(() => this.#tell(), EVERY_MS);
  }

  #fail(error) {
    const isRefused = error.code === error.PERMISSION_DENIED;
    if (isRefused) this.stop();
    this.#newest = null;
    this.onTrouble(isRefused ? "location_refused" : "location_failed");
  }
}
