// The form that asks for a token.

import { token } from "./api.js";

const form = document.getElementById("login");
const field = document.getElementById("token");

export const isAskingForToken = () => !form.hidden;

/** With no token, a 403 is about how the page was reached, and none must be typed into it. */
export const needsToken = (error) => error?.status === 401 || (error?.status === 403 && token.get() !== null);

export function askForToken() {
  token.forget();
  form.hidden = false;
  field.focus();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(field.value);
  form.reset();
  form.hidden = true;
});
