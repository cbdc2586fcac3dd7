// Pictures on their way to the server, in paced pieces. Each is tried until it is kept or refused.

import { PREVIEW_QUALITY, PREVIEW_S, PREVIEW_SIDES, SLOW_PICTURE_S } from "./facts.js";
import { link } from "./link.js";
import { randomName, seconds, sleep } from "./memory.js";
import { showPicture } from "./screen.js";

const JPEG_QUALITY = 0.88;
const MAX_WAITING = 10;
const [PIECE_S, PIECE_BYTES, OVERHEAD_BYTES] = [0.02, [1000, 16384], 150];
/** What may be on its way at once. A command's result waits behind it. */
const [WINDOW_S, WINDOW_BYTES] = [0.8, [4000, 65536]];
const HEADER_BYTES = 25;
const WAIT_MS = 20;

const bytesIn = (spanS, [least, most]) =>
  Math.floor(Math.min(most, Math.max(least, (spanS * link.forPictures) / 8)));

const newUpload = (name, data) => ({ name, data, size: data.length, sent: 0, received: 0 });

export class Pictures {
  /** Previews first, so that none waits for an earlier picture. */
  #uploads = [];
  #withdrawals = 0;
  #isSending = false;

  constructor() {
    link.on("receipt", (receipt) => this.#take(receipt));
    link.on("joined", () => {
      for (const upload of this.#uploads) upload.sent = Math.min(upload.received, upload.size - 1);
    });
  }

  /** Gives the picture's name. */
  async add(canvas) {
    if (this.#pictures.length >= MAX_WAITING)
      throw new Error(`${MAX_WAITING} pictures are still on their way`);
    const [name, withdrawals] = [`${randomName()}.jpg`, this.#withdrawals];
    showPicture(canvas, "picture_sending");
    const jpeg = await asJpeg(canvas, JPEG_QUALITY);
    if (withdrawals !== this.#withdrawals) {
      showPicture(null, "picture_refused");
      throw new Error("the caller has stopped sharing pictures");
    }
    this.#uploads.push(newUpload(name, jpeg));
    if (!this.#isSending) this.#send();
    return name;
  }

  /** The caller has stopped sharing them, so those that have not left never do. */
  withdraw() {
    this.#withdrawals++;
    if (this.#uploads.splice(0).length) showPicture(null, "picture_refused");
  }

  get #pictures() {
    return this.#uploads.filter(({ isPreview }) => !isPreview);
  }

  async #send() {
    link.makeWayForPictures((this.#isSending = true));
    let dueMs = performance.now();
    while (this.#uploads.length) {
      await this.#addPreviews();
      const sent = this.#uploads.length && this.#sendPiece(this.#uploads[0]);
      const takesMs = sent ? (8000 * (sent + OVERHEAD_BYTES)) / link.forPictures : WAIT_MS;
      dueMs = Math.max(dueMs, performance.now() - WAIT_MS) + takesMs;
      if (dueMs > performance.now()) await sleep(dueMs - performance.now());
    }
    link.makeWayForPictures((this.#isSending = false));
  }

  /** A link may prove slow only once the picture itself is on it. */
  async #addPreviews() {
    for (const picture of this.#pictures.filter(({ hasPreview }) => !hasPreview)) {
      if ((8 * (picture.size - picture.received)) / link.forPictures <= SLOW_PICTURE_S) continue;
      picture.hasPreview = true;
      const small = await shrink(picture.data).catch(() => null);
      if (!small || !this.#uploads.includes(picture)) continue;
      const preview = newUpload(picture.name.replace(".jpg", "-preview.jpg"), small);
      const place = this.#uploads.length - this.#pictures.length;
      this.#uploads.splice(place, 0, { ...preview, isPreview: true });
    }
  }

  /** Gives how many bytes it sent. */
  #sendPiece(upload) {
    const { name, data, size, sent, received } = upload;
    if (sent === size || sent - received >= bytesIn(WINDOW_S, WINDOW_BYTES)) return 0;
    const piece = data.subarray(sent, sent + bytesIn(PIECE_S, PIECE_BYTES));
    const message = new Uint8Array(HEADER_BYTES + name.length + piece.length).fill(255, 0, 8);
    const header = new DataView(message.buffer);
    header.setFloat64(8, seconds(), true);
    header.setUint32(16, size, true);
    header.setUint32(20, sent, true);
    header.setUint8(24, name.length);
    message.set(new TextEncoder().encode(name), HEADER_BYTES);
    message.set(piece, HEADER_BYTES + name.length);
    if (!link.sendPiece(message.buffer)) return 0;
    upload.sent += piece.length;
    return piece.length;
  }

  #take({ name, received, outcome }) {
    const upload = this.#uploads.find((each) => each.name === name);
    if (!upload) return;
    // It has lost what it had, or had more than we knew.
    if (received < upload.received || received > upload.sent) upload.sent = received;
    upload.received = received;
    if (!outcome) return;
    this.#uploads.splice(this.#uploads.indexOf(upload), 1);
    if (!upload.isPreview && (outcome === "refused" || !this.#pictures.length))
      showPicture(null, outcome === "kept" ? "picture_sent" : "picture_refused");
  }
}

async function asJpeg(canvas, quality) {
  const blob = await new Promise((resolve) => canvas.toBlob(resolve, "image/jpeg", quality));
  return new Uint8Array(await blob.arrayBuffer());
}

/** The largest copy that fits, or else the smallest. */
async function shrink(jpeg) {
  let canvas = await createImageBitmap(new Blob([jpeg], { type: "image/jpeg" }));
  for (const side of PREVIEW_SIDES) {
    const scale = Math.min(1, side / Math.max(canvas.width, canvas.height));
    const [width, height] = [canvas.width, canvas.height].map((n) => Math.round(scale * n));
    const small = Object.assign(document.createElement("canvas"), { width, height });
    small.getContext("2d").drawImage(canvas, 0, 0, width, height);
    [canvas, jpeg] = [small, await asJpeg(small, PREVIEW_QUALITY / 100)];
    if (8 * jpeg.length <= PREVIEW_S * link.forPictures) break;
  }
  return jpeg;
}
