// The node's reports, each of which is asked for again once it is old enough.

import { call } from "./api.js";
import { hint, html } from "./elements.js";
import { sentence } from "./format.js";
import { redraw } from "./patch.js";

class Source {
  /** The last answer, which outlasts an error. */
  value = null;
  answeredAt = null;
  error = null;
  isAsking = false;
  #dueAt = 0;

  constructor(route, periodMs, patienceMs) {
    Object.assign(this, { route, periodMs, patienceMs });
  }

  async refresh() {
    if (this.isAsking) return;
    this.isAsking = true;
    this.#dueAt = Infinity;
    try {
      this.value = await call(this.route, undefined, this.patienceMs);
      this.answeredAt = new Date();
      this.error = null;
    } catch (error) {
      this.error = error;
    }
    this.isAsking = false;
    // An answer that expired while it was on its way is due again at once.
    this.#dueAt = Math.min(this.#dueAt, performance.now() + this.periodMs);
    redraw();
  }

  async refreshIfDue() {
    if (performance.now() >= this.#dueAt) await this.refresh();
  }

  expire() {
    this.#dueAt = 0;
  }

  forget() {
    Object.assign(this, { value: null, error: null });
    this.expire();
  }

  /** What `view` makes of the last answer, under the error if there has been one since. */
  show(view) {
    // A token that may not see this report is nothing to be alarmed by.
    const tone = this.error?.status === 403 ? "hint" : "fault";
    const error = this.error && html("p", { class: tone, "data-key": "error" }, sentence(this.error.message));
    return [error, this.value ? view(this.value) : !error && hint("Asking the cluster…")];
  }
}

export const state = new Source("state", 1000, 6000);
export const reads = new Source("reads", 5000);
export const advice = new Source("advice", 60_000);
