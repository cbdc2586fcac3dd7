// A canvas as a track of video.
//
// Chromium encodes `captureStream` in full-range colour, which VP8 cannot say, so the call-taker
// would get crushed shadows and false skin tones. There, we make the frames ourselves.

export class CanvasTrack {
  #canvas;
  #writer = null;

  constructor(canvas) {
    this.#canvas = canvas;
    if (window.MediaStreamTrackGenerator) {
      this.track = new MediaStreamTrackGenerator({ kind: "video" });
      this.#writer = this.track.writable.getWriter();
    } else {
      [this.track] = canvas.captureStream().getTracks();
    }
  }

  /** The canvas has been drawn on. Its sides must be even. */
  update() {
    if (!this.#writer) return;
    const { width, height } = this.#canvas;
    const planes = toI420(this.#canvas.getContext("2d").getImageData(0, 0, width, height));
    const shape = { format: "I420", codedWidth: width, codedHeight: height };
    const frame = new VideoFrame(planes, {
      ...shape,
      timestamp: Math.round(1000 * performance.now()),
    });
    this.#writer.write(frame).catch(() => frame.close());
  }
}

/** ITU-R BT.601, in the range from 16 to 235. */
function toI420({ data, width, height }) {
  const count = width * height;
  const planes = new Uint8Array(1.5 * count);
  for (let y = 0, pixel = 0, chroma = count; y < height; y++) {
    for (let x = 0; x < width; x++, pixel++) {
      const red = data[4 * pixel];
      const green = data[4 * pixel + 1];
      const blue = data[4 * pixel + 2];
      planes[pixel] = (66 * red + 129 * green + 25 * blue + 4224) >> 8;
      if ((x | y) & 1) continue;
      planes[chroma + count / 4] = (112 * red - 94 * green - 18 * blue + 32896) >> 8;
      planes[chroma++] = (112 * blue - 74 * green - 38 * red + 32896) >> 8;
    }
  }
  return planes;
}
