// On the audio thread: averages the sound down to about 4 kHz. Heart sounds lie below 400 Hz.

const STEP = Math.max(1, Math.round(sampleRate / 4000));
const BLOCK = 400;

registerProcessor(
  "listener",
  class extends AudioWorkletProcessor {
    samples = new Int16Array(BLOCK);
    sum = 0;
    count = 0;

    process([[sound = []]]) {
      for (let at = 0; at < sound.length; at++) {
        this.sum += Math.max(-1, Math.min(1, sound[at]));
        if (++this.count % STEP) continue;
        this.samples[this.count / STEP - 1] = Math.round((32767 * this.sum) / STEP);
        this.sum = 0;
        if (this.count < STEP * BLOCK) continue;
        const endS = (currentFrame + at + 1) / sampleRate;
        this.port.postMessage({ endS, rateHz: sampleRate / STEP, samples: this.samples });
        this.count = 0;
      }
      return true;
    }
  },
);
