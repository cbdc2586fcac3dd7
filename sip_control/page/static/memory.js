// What outlasts a reload. It is kept for this tab and this link, and for nothing else.

const name = `firstminute ${location.pathname}`;

function recall() {
  try {
    return JSON.parse(sessionStorage.getItem(name)) ?? {};
  } catch {
    return {}; // Where storage is forbidden, a reload starts afresh.
  }
}

export const memory = recall();

export function remember(facts) {
  Object.assign(memory, facts);
  try {
    sessionStorage.setItem(name, JSON.stringify(memory));
  } catch {}
}

export function forget() {
  try {
    sessionStorage.removeItem(name);
  } catch {}
}

export function randomName() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** Seconds on the clock that every sample is stamped by. It runs on through a reload. */
export function seconds(pageMs = performance.now()) {
  return (performance.timeOrigin - memory.epochMs + pageMs) / 1000;
}

export const round = (value, digits) => Number(value.toFixed(digits));
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
