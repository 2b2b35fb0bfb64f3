import { byID, tell } from "./dom.js";

// The least time between two refreshes, however fast the index changes.
const restMilliseconds = 250;

const troubles = new Map();

function report(loader, message) {
  troubles.set(loader, message);
  tell(byID("trouble"), [...troubles.values()].find(Boolean));
}

// Loader keeps one part of the page current, with one load under way at most.
export class Loader {
  #load;
  #running = null;
  #stale = false;

  // load is given an AbortSignal.
  constructor(load) {
    this.#load = load;
  }

  // restart is for a new question: it drops the load under way.
  async restart() {
    this.#running?.abort();
    const { signal } = (this.#running = new AbortController());
    do {
      this.#stale = false;
      const error = await this.#load(signal).then(() => null, (error) => error);
      if (signal.aborted) return;
      report(this, error?.message);
      await new Promise((resolve) => setTimeout(resolve, restMilliseconds));
      if (signal.aborted) return;
    } while (this.#stale);
    this.#running = null;
  }

  // refresh is for the same question: it lets the load under way finish.
  refresh() {
    if (this.#running) this.#stale = true;
    else this.restart();
  }
}
