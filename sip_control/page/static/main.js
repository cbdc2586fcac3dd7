// Joins the call at the caller's first tap, and hands each message to the part that it is for.

import { Device } from "./device.js";
import { forget, memory, randomName, remember, round, seconds } from "./memory.js";
import { useServers } from "./peer.js";
import * as screen from "./screen.js";
import { Socket } from "./socket.js";
import { Voice } from "./voice.js";

const { $ } = screen;
const link = location.pathname.split("/").pop();
const placesCall = link === "call";
const hasVoice = placesCall && Boolean(window.RTCPeerConnection);

let socket, device, voice, wakeLock;
let [isStarted, isWelcome, isOver] = [false, false, false];
/** The caller's choice, until the server has said that there is a call to share it with. */
let waiting = null;

async function start() {
  isStarted = true;
  remember({ key: memory.key ?? randomName(), epochMs: memory.epochMs ?? Date.now() });
  screen.showLine("connecting");
  keepAwake();
  if (hasVoice) {
    const onTrouble = (isFailing) => device.complain("voice", isFailing ? "voice_failed" : null);
    voice = new Voice({ send: (message) => socket.send(message), onTrouble });
    await voice.makeOffer().catch(() => {});
  }
  socket = new Socket({
    join: () => ({
      type: "join",
      link,
      key: memory.key,
      again: Boolean(memory.hasJoined),
      offer: voice?.offer,
    }),
    onMessage: (message) => receivers[message.type]?.(message),
    onDown: () => {
      isWelcome = false;
      screen.showLine("reconnecting");
    },
  });
  device = new Device(socket, voice);
}

function choose(sharing) {
  if (device && !waiting) return device.share(sharing);
  waiting = { sharing, isResumed: false };
  if (!isStarted) start();
}

const receivers = {
  welcome(message) {
    useServers(message);
    if (isWelcome) return; // Only the TURN credentials are new.
    isWelcome = true;
    remember({ hasJoined: true });
    $("hang-up").hidden = !placesCall;
    voice?.sendOffer();
    if (placesCall && !hasVoice) device.complain("voice", "voice_missing");
    for (const line of memory.unsent ?? []) send(line);
    if (waiting) device.share(waiting.sharing, waiting.isResumed);
    else device.resume();
    waiting = null;
  },
  standing({ state }) {
    const active = hasVoice ? "answered" : "answered_in_writing";
    const lines = placesCall ? { ringing: "ringing", active } : { active: null };
    screen.showLine(state in lines ? lines[state] : "waiting");
    voice?.ring(state === "ringing");
  },
  async command({ id, control, value }) {
    const answer = (outcome) => socket.send({ type: "result", id, ...outcome });
    answer(await device.obey(control, value, answer));
  },
  chat(line) {
    remember({ unsent: (memory.unsent ?? []).filter(({ id }) => id !== line.id) });
    screen.showChat(line, true);
  },
  advice: ({ cue }) => screen.showCue(cue),
  cpr(coaching) {
    screen.showCpr(coaching);
    device.followCpr(coaching.on);
  },
  clock: ({ id }) => socket.send({ type: "clock", id, time_s: round(seconds(), 5) }),
  voice: (answer) => voice?.takeAnswer(answer),
  goodbye: ({ why }) => end(why),
};

function send(line) {
  screen.showChat(line, false);
  socket.send(line);
}

function end(why) {
  isOver = true;
  for (const part of [socket, device, voice]) part?.close();
  wakeLock?.release();
  forget();
  screen.showGone(why, placesCall);
}

/** A browser lets the lock go whenever the page is hidden. */
async function keepAwake() {
  if (isStarted && !isOver && !document.hidden)
    wakeLock = await navigator.wakeLock?.request("screen").catch(() => {});
}

for (const button of document.querySelectorAll("[data-share]"))
  button.onclick = () => choose(button.dataset.share);
$("stop").onclick = () => choose(null);
$("take").onclick = () => device.obey("snapshot");
$("call-again").onclick = () => {
  forget();
  location.reload();
};
$("hang-up").onclick = async () => {
  if (!(await screen.ask("ask_hang_up"))) return;
  socket.send({ type: "hangup" });
  end("ended");
};
$("chat").onsubmit = (event) => {
  event.preventDefault();
  const text = $("draft").value.trim();
  const line = {
    type: "chat",
    id: randomName(),
    text: text.toWellFormed?.() ?? text,
    by: "caller",
  };
  if (!text) return;
  $("draft").value = "";
  remember({ unsent: [...(memory.unsent ?? []), line] });
  send(line);
};
document.addEventListener("visibilitychange", () => {
  keepAwake();
  if (device && !waiting && !isOver) device.refresh();
});

screen.prepare();
if (document.body.dataset.link === "call" && !hasVoice) screen.showNote("voice_missing");
if (memory.hasJoined) {
  waiting = { sharing: memory.sharing ?? null, isResumed: true };
  $("intro").hidden = $("choices").hidden = true;
  start();
}
