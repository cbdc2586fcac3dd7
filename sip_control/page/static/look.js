// The picture controls in software, on a canvas. Safari's canvas has no filters, so it is by pixel.

import { CONTROLS } from "./facts.js";

const LEVELS = ["exposure", "brightness", "contrast", "saturation"];
const GAMMA = 2.2;
const BRIGHTNESS_STEP = 23; // Of 255; the agent's step, at full range.

/** As the controls of the same names, except that `zoom` is a magnification. */
export const NEUTRAL = Object.fromEntries(
  [...LEVELS, "sharpness", "rotation", "zoom"].map((name) => [name, CONTROLS[name].initial]),
);

export const isNeutral = (look, names = Object.keys(NEUTRAL)) =>
  names.every((name) => look[name] === NEUTRAL[name]);

export const magnification = (zoom) => 1 + (3 * (zoom - 1)) / 39;

/** Quarter turns lose nothing; only what is left over clips the corners. */
export function draw(canvas, source, [sourceWidth, sourceHeight], scale, look) {
  const even = (length) => Math.max(2, 2 * Math.round((length * scale) / 2));
  const [width, height] = [even(sourceWidth), even(sourceHeight)];
  const size = Math.round(look.rotation / 90) % 2 ? [height, width] : [width, height];
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const context = canvas.getContext("2d", { alpha: false, willReadFrequently: true });
  if (look.rotation % 90) context.fillRect(0, 0, ...size);
  context.save();
  context.translate(size[0] / 2, size[1] / 2);
  context.rotate((look.rotation * Math.PI) / 180);
  context.scale(look.zoom, look.zoom);
  context.drawImage(source, -width / 2, -height / 2, width, height);
  context.restore();
  if (isNeutral(look, [...LEVELS, "sharpness"])) return;
  const image = context.getImageData(0, 0, ...size);
  if (!isNeutral(look, LEVELS)) setLevels(image.data, look);
  if (look.sharpness) sharpen(image, look.sharpness / 20);
  context.putImageData(image, 0, 0);
}

function setLevels(pixels, look) {
  const contrast = 2 ** ((look.contrast - 5) / 4);
  const gain = 2 ** (look.exposure / GAMMA) * contrast; // A stop doubles the light.
  const lift = 128 * (1 - contrast) + (look.brightness - 5) * BRIGHTNESS_STEP;
  const colour = (gain * look.saturation) / 5;
  for (let at = 0; at < pixels.length; at += 4) {
    const luma = 0.299 * pixels[at] + 0.587 * pixels[at + 1] + 0.114 * pixels[at + 2];
    const grey = luma * (gain - colour) + lift;
    pixels[at] = grey + colour * pixels[at];
    pixels[at + 1] = grey + colour * pixels[at + 1];
    pixels[at + 2] = grey + colour * pixels[at + 2];
  }
}

/** An unsharp mask on brightness, for which green stands in. */
function sharpen({ data: pixels, width }, amount) {
  const before = pixels.slice();
  const row = 4 * width;
  for (let at = row + 5; at < pixels.length - row - 4; at += 4) {
    const around = before[at - 4] + before[at + 4] + before[at - row] + before[at + row];
    const edge = amount * (before[at] - around / 4);
    pixels[at - 1] += edge;
    pixels[at] += edge;
    pixels[at + 1] += edge;
  }
}
