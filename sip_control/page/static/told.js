// What the call-taker is told. The caller's words are in words.toml.

const SECOND_PHONE = "for heart sounds, open the link on a second phone";

/** Of each problem that the caller is shown. */
export const TOLD = {
  camera_awaited: "the camera is not open yet; ask the caller to tap Allow",
  camera_refused: "the camera was not allowed",
  camera_missing: "it has no camera",
  camera_failed: "the camera cannot be used; another app may have it",
  location_refused: "location was not allowed",
  location_failed: "it cannot find its location",
  microphone_awaited: "the microphone is not open yet; ask the caller to tap Allow",
  microphone_refused: "the microphone was not allowed",
  microphone_failed: "the microphone cannot be used",
  microphone_busy: `the phone call may have the microphone; ${SECOND_PHONE}`,
  microphone_withheld: `the microphone was not allowed, or the phone call has it; ${SECOND_PHONE}`,
  insecure: "the page is not served by HTTPS, so the browser gives it no camera or location",
  video_failed: "video is not getting through its network, so it sends pictures instead",
  video_missing: "this browser cannot send live video, so it sends pictures instead",
  voice_failed: "sound is not getting through its network; write to the caller",
  voice_missing: "this browser can neither send nor play the call's sound; write to the caller",
};

/** Of a command that waits for each sensor. */
export const AWAITED = {
  camera: "waiting for the caller to allow the camera; it will be done if they do",
  microphone: "waiting for the caller to allow the microphone; it will start if they do",
  accelerometer: "waiting for the caller to allow the motion sensor; it will start if they do",
  geolocation: "no position yet, and the caller may have to allow it; it will follow",
};
