// Everything that is shown. Text is only ever set as text.

import { WORDS } from "./facts.js";
import { memory, remember } from "./memory.js";

const PICTURE_MS = 5000;
const HINT_MS = 10000;

export const $ = (id) => document.getElementById(id);
const all = (selector) => document.querySelectorAll(selector);

let language = memory.language ?? document.documentElement.lang;
let shared = null;
let pictureTimer, hintTimer, beat;
let answer = () => {};

const words = () => WORDS[language];
const languages = Object.keys(WORDS);
const nextLanguage = () => languages[(languages.indexOf(language) + 1) % languages.length];

/** Screen readers read a live region out again whenever it is written to. */
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function say(element, name) {
  element.dataset.say = name ?? "";
  write(element, words()[name] ?? "");
  element.hidden = !name;
  return element;
}

function translate() {
  document.documentElement.lang = language;
  for (const each of all("[data-say]")) write(each, words()[each.dataset.say] ?? "");
  for (const each of all("[data-label]"))
    each.setAttribute("aria-label", words()[each.dataset.label]);
  $("draft").placeholder = words().write;
  Object.assign($("language"), {
    lang: nextLanguage(),
    textContent: WORDS[nextLanguage()].language,
  });
  if (shared) showShared(shared);
}

function showShared(things) {
  shared = things;
  const list = things.map((thing) => words()[`shares_${thing}`]).join(", ");
  delete $("shared").dataset.say;
  write($("shared"), list ? `${words().sharing}: ${list}` : words().nothing);
  $("banner").classList.toggle("on", things.length > 0);
}

export function prepare() {
  $("language").hidden = false;
  $("language").onclick = () => {
    remember({ language: (language = nextLanguage()) });
    translate();
  };
  $("yes").onclick = () => answer(true);
  $("no").onclick = () => answer(false);
  $("choices").classList.add("first");
  for (const button of all("[data-share]")) button.disabled = false;
  translate();
}

/** `sharing` is null until the caller has chosen, and again once they have stopped. */
export function showDevice({ sharing, things, hasView, cameraOn, coaching }) {
  showShared(things);
  $("intro").hidden = true;
  $("chat").hidden = $("choices").hidden = false;
  $("choices").classList.toggle("first", !sharing);
  for (const button of all("[data-share]")) button.hidden = button.dataset.share === sharing;
  $("take").hidden = $("view").hidden = !hasView;
  $("camera-off").hidden = cameraOn;
  $("line").classList.toggle("minor", Boolean(coaching));
  $("stop").hidden = !sharing;
  $("coach").hidden = !coaching;
  if ($("how").dataset.say !== (coaching ? `coach_${coaching}` : "")) say($("cue"), null);
  say($("how"), coaching && `coach_${coaching}`);
  for (const drawing of all("[data-for]")) {
    drawing.toggleAttribute("hidden", !drawing.dataset.for.includes(coaching));
  }
}

/** With no measurement of the page's own, it is about one that the server makes from the video. */
export function showCue(cue) {
  if ($("coach").hidden && `cue_${cue}` in words()) {
    say($("hint"), `cue_${cue}`);
    clearTimeout(hintTimer);
    hintTimer = setTimeout(() => say($("hint"), null), HINT_MS);
  }
  say($("cue"), `cue_${cue}` in words() ? `cue_${cue}` : null);
  $("cue").classList.toggle("good", cue === "working");
}

/** The beat runs by itself, so it goes on if the connection is lost. */
export function showCpr({ on, per_min, since_s, words: step, correction }) {
  beat?.cancel();
  $("cpr").hidden = !on;
  if (!on) return;
  say($("push"), `cpr_${correction ?? "push"}`);
  write($("step"), step);
  const swell = [{ scale: 1 }, { scale: 0.4, offset: 0.5 }, { scale: 0.4 }];
  beat = $("beat").animate(swell, { duration: 60000 / per_min, iterations: Infinity });
  beat.currentTime = 1000 * since_s;
  $("cpr").scrollIntoView({ block: "nearest" });
}

export const showNote = (name) => say($("note"), name);

export const showLine = (name) => say($("line"), name);

/** One problem for each `topic`; null clears it. True if it is news. */
export function showProblem(topic, name) {
  const shown = $(`problem-${topic}`);
  if ((shown?.dataset.say ?? null) === name) return false;
  shown?.remove();
  if (name) {
    const problem = say(
      Object.assign(document.createElement("p"), { id: `problem-${topic}` }),
      name,
    );
    $("problems").append(problem);
    if ($("cpr").hidden) problem.scrollIntoView({ block: "nearest" }); // The beat stays in view.
  }
  return true;
}

export function showPicture(canvas, state) {
  if (canvas) {
    const small = Object.assign($("thumbnail"), {
      width: (88 * canvas.width) / canvas.height,
      height: 88,
    });
    small.getContext("2d").drawImage(canvas, 0, 0, small.width, small.height);
  }
  $("taken").hidden = false;
  say($("taken-state"), state);
  clearTimeout(pictureTimer);
  if (state === "picture_sent")
    pictureTimer = setTimeout(() => ($("taken").hidden = true), PICTURE_MS);
}

export const isSendingPicture = () => $("taken-state").dataset.say === "picture_sending";

export function showChat({ id, text, by }, isSent) {
  const line = $(`line-${id}`) ?? $("lines").appendChild(document.createElement("li"));
  Object.assign(line, { id: `line-${id}`, className: by, textContent: text, dir: "auto" });
  if (!isSent) line.append(say(document.createElement("small"), "unsent"));
  $("lines").hidden = false;
  line.scrollIntoView({ block: "nearest" });
}

/** `onYes` runs inside the tap, which is the only place where iOS grants some things. */
export function ask(question, onYes = () => true) {
  dropQuestion();
  say($("question"), question);
  $("ask").hidden = false;
  $("yes").focus();
  return new Promise((resolve) => {
    answer = (yes) => {
      answer = () => {};
      $("ask").hidden = true;
      resolve(yes && onYes());
    };
  });
}

export const dropQuestion = () => answer(false);

export function showGone(why, mayCallAgain) {
  const wasInCpr = !$("cpr").hidden;
  dropQuestion();
  showShared([]);
  for (const part of all("main > *, footer > *, #endings > *, .speaker")) part.hidden = true;
  $("intro").hidden = $("endings").hidden = false;
  $("call-again").hidden = !mayCallAgain;
  say($("heading"), why);
  say($("note"), wasInCpr ? "cpr_gone" : "gone_note");
}
