// Which of a phone's cameras is which. Asked only for the rear one, an iPhone gives a virtual
// camera that changes lens by itself, and a Samsung often its ultra-wide.

import { CONTROLS } from "./facts.js";

export const MODES = { rear: "environment", front: "user" };
const LABELS = { rear: /\b(back|rear|trasera)\b/i, front: /\b(front|frontal)\b/i };

export const facingOf = (mode) => Object.keys(MODES).find((side) => MODES[side] === mode) ?? null;

function sideOf(camera) {
  const named = Object.keys(LABELS).find((side) => LABELS[side].test(camera.label));
  return facingOf(camera.getCapabilities?.().facingMode?.[0]) ?? named;
}

/** Android says "camera2 0, facing back", and numbers the main lens lowest. */
const numberOf = ({ label }) => Number(/(\d+), facing/i.exec(label)?.[1] ?? 0);

/** iOS names it plainly, in whatever language, and adds words such as "Triple" for the others. */
const mainFirst = (a, b) => numberOf(a) - numberOf(b) || a.label.length - b.label.length;

/** Device ids for each side, the main lens first. They are told only once a camera is allowed. */
export async function findLenses() {
  const devices = await navigator.mediaDevices.enumerateDevices().catch(() => []);
  const cameras = devices.filter(({ kind }) => kind === "videoinput").sort(mainFirst);
  const on = (side) =>
    cameras
      .filter((camera) => camera.deviceId && sideOf(camera) === side)
      .map(({ deviceId }) => deviceId)
      .slice(0, CONTROLS.lens.options.length);
  return { rear: on("rear"), front: on("front"), count: cameras.length };
}
