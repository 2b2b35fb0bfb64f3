import { byID, tell } from "./dom.js";

// The least time between two refreshes, however fast the index changes.
const restMilliseconds = 250;
// How long the answer to another question may stay on show, and an old answer pass for current.
const clearMilliseconds = 250;
const staleMilliseconds = 3000;

/** @type {Map<Loader, string | undefined>} */
const troubles = new Map();

/** Keeps one part of the page current, with one load under way at most, and says when it is not. */
export class Loader {
  #mark;
  #load;
  #clear;
  /** @type {AbortController | null} */
  #running = null;
  #again = false;
  /** @type {Date | null} when the question at hand was last answered */
  #answered = null;
  #failed = false;
  /** @type {number | undefined} */
  #overdue;

  /**
   * @param {HTMLElement} mark says "loading", "failed" or "stale"
   * @param {(signal: AbortSignal) => Promise<void>} load
   * @param {(failed: boolean) => void} clear removes the answer to the question before
   */
  constructor(mark, load, clear = () => {}) {
    this.#mark = mark;
    this.#load = load;
    this.#clear = clear;
  }

  get failed() {
    return this.#failed;
  }

  /** For a new question: drops the load under way. */
  restart() {
    this.#running?.abort();
    this.#answered = null;
    this.#failed = false;
    void this.#run();
  }

  /** For the same question: lets the load under way finish. */
  refresh() {
    if (this.#running) this.#again = true;
    else void this.#run();
  }

  async #run() {
    const { signal } = (this.#running = new AbortController());
    do {
      this.#again = false;
      clearTimeout(this.#overdue);
      this.#overdue = setTimeout(() => this.#showBehind(), this.#answered ? staleMilliseconds : clearMilliseconds);
      const error = await this.#load(signal).then(() => null, (/** @type {Error} */ error) => error);
      if (signal.aborted) return;
      clearTimeout(this.#overdue);
      this.#failed = Boolean(error);
      if (error) this.#showBehind();
      else this.#showCurrent();
      troubles.set(this, error?.message);
      tell(byID("trouble"), [...troubles.values()].find(Boolean));
      await new Promise((resolve) => setTimeout(resolve, restMilliseconds));
      if (signal.aborted) return;
    } while (this.#again);
    this.#running = null;
  }

  #showCurrent() {
    this.#answered = new Date();
    tell(this.#mark, null);
  }

  #showBehind() {
    if (this.#answered) return tell(this.#mark, `stale since ${this.#answered.toLocaleTimeString()}`);
    this.#clear(this.#failed);
    tell(this.#mark, this.#failed ? "failed" : "loading");
  }
}
