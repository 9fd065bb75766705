// Sending commands, with the token that they need.

import { byId, notice } from "./dom.js";

const REPLY_SHOWN = 8000; // ms, for good news; a refusal stays until the next command
const DONE = {
  tune: "the run has started",
  verify: "the trial has started",
  abort: "the abort was taken",
  apply: "the gains are on the device",
  rollback: "the earlier gains are on the device again",
  reset: "the trip is cleared",
};

let token = stored(() => localStorage.getItem("token")) ?? "";
let fading;

// A browser may forbid storage, and the page must work all the same.
function stored(use) {
  try {
    return use();
  } catch {
    return null;
  }
}

function post(path, body) {
  const headers = { Authorization: `Bearer ${token.replace(/[^!-~]/g, "?")}` };
  return fetch(path, { method: "POST", headers, body });
}

// Whether the token is right; null if the server did not say.
export async function checkToken() {
  const response = await post("api/token").catch(() => null);
  if (!response) return null;
  byId("login").hidden = response.ok;
  if (response.ok) stored(() => localStorage.setItem("token", token));
  return response.ok;
}

function takeTokenFromAddress() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  token = given;
  history.replaceState(null, "", location.pathname + location.search); // not for screenshots and bookmarks
}

// Gives why the command was not taken, or null.
async function order(rig, action, spec) {
  const id = `page-${Array.from(crypto.getRandomValues(new Uint32Array(2)), (word) => word.toString(36)).join("")}`;
  try {
    const response = await post(`api/command?${new URLSearchParams({ rig })}`, JSON.stringify({ id, action, spec }));
    const reply = await response.json();
    if (response.status === 401) byId("login").hidden = false;
    return reply.ok ? null : `${action} was refused: ${reply.error.message}`;
  } catch {
    return `no answer came, so it is not known whether the ${action} was taken`;
  }
}

export async function command(rigs, action, spec, done = DONE[action]) {
  clearTimeout(fading);
  notice("reply", `${action}: waiting for the tuner`, "open");
  const refusals = await Promise.all(rigs.map((rig) => order(rig, action, spec)));
  const refused = refusals.flatMap((why, place) => (why ? [rigs.length > 1 ? `${rigs[place]}: ${why}` : why] : []));
  clearTimeout(fading);
  notice("reply", refused.join("; ") || done, refused.length ? "bad" : "good");
  if (!refused.length) fading = setTimeout(() => notice("reply"), REPLY_SHOWN);
}

takeTokenFromAddress();
addEventListener("hashchange", () => {
  takeTokenFromAddress();
  checkToken();
});
byId("login").onsubmit = async (event) => {
  event.preventDefault();
  token = byId("token").value.trim();
  notice("reply", (await checkToken()) === false ? "that is not the token" : "", "bad");
};
