// Keys act one at a time, in the order pressed, each on the page as the one before has left it.
const BURST_MS = 500; // keys closer together than this were typed without looking at the page

export class Steps {
  #waiting = [];
  #isRunning = false;
  #failure = null;
  #isSkipping = false;
  #timer = null;
  #lastKey_ms = -Infinity;

  // report(error, labels) is told of a failure, and of the steps that were meant for what did not happen.
  constructor(report) {
    this.report = report;
    addEventListener("keydown", () => ((this.#lastKey_ms = performance.now()), this.#isSkipping && this.#endAfterBurst()), true);
  }

  get isBusy() {
    return this.#isRunning || this.#isSkipping;
  }

  get hasWaiting() {
    return this.#waiting.length > 0;
  }

  // A step has work() and label(). It has leaves if it opens another event, and isOpen() if it is still being typed.
  add(step) {
    if (this.#isSkipping) return this.#failure.skipped.push(step), this.tell();
    this.#failure = null;
    this.#waiting.push(step);
    if (!this.#isRunning) this.#run();
  }

  tell() {
    if (this.#failure) this.report(this.#failure.error, this.#failure.skipped.map((step) => step.label()));
    if (this.#isSkipping) this.#endAfterBurst();
  }

  async #run() {
    this.#isRunning = true;
    this.#mark();
    for (let step; (step = this.#waiting.shift()); ) {
      try {
        await step.work();
      } catch (error) {
        const skipped = this.#waiting.splice(0);
        this.#failure = { error, skipped };
        // The person still believes that another event is open, so the rest of the burst is skipped too.
        this.#isSkipping = [step, ...skipped].some((each) => each.leaves);
        this.tell();
      }
    }
    this.#isRunning = false;
    this.#mark();
  }

  #endAfterBurst() {
    clearTimeout(this.#timer);
    const end = () => ((this.#isSkipping = this.#failure.skipped.some((step) => step.isOpen?.())), this.#mark());
    this.#timer = setTimeout(end, this.#lastKey_ms + BURST_MS - performance.now());
  }

  #mark() {
    document.body.ariaBusy = String(this.isBusy);
  }
}

// A field takes the keyboard at once, or its text would be read as keys. What is typed there while earlier steps are
// still at work is kept aside until its turn, since the field may then belong to another event.
export class Field {
  #entry = null;

  // get() is the value on the page, change(value) follows the typing, and commit(value) ends it.
  // join(value, entry) adds what was typed ahead.
  constructor(input, key, steps, { get, change = () => {}, commit = () => {}, join = (_, entry) => entry.value }) {
    Object.assign(this, { input, key, steps, get, change, commit, join });
    input.addEventListener("focus", () => this.#begin());
    input.addEventListener("blur", () => this.#end());
    input.addEventListener("input", () => this.#typed());
    input.addEventListener("keydown", ({ key }) => this.#entry?.keys.push(key));
    input.addEventListener("click", () => this.#entry?.keys.push("Click"));
  }

  show() {
    if (!this.#entry) this.input.value = this.get();
  }

  #begin() {
    const entry = (this.#entry = { isAhead: this.steps.isBusy, value: "", keys: [] });
    if (!entry.isAhead) return;
    this.input.value = "";
    this.steps.add({ label: () => `${this.key}${entry.value && ` "${entry.value}"`}`, isOpen: () => this.#entry === entry, work: () => this.#reach(entry) });
  }

  #reach(entry) {
    const value = entry.keys.length || entry.value ? this.join(this.get(), entry) || this.get() : this.get();
    entry.isAhead = false;
    if (this.#entry === entry && this.input.value !== `${value}`) this.input.value = value;
    this.change(value);
    if (this.#entry !== entry) return this.commit(value, entry);
  }

  #typed() {
    const { value } = this.input, isFocused = this.#entry !== null;
    if (!isFocused) this.#begin(); // as by the browser's autofill
    this.#entry.value = value;
    if (this.#entry.isAhead) this.steps.tell();
    else this.change(value);
    if (!isFocused) this.#end();
  }

  #end() {
    const entry = this.#entry, { value } = this.input;
    this.#entry = null;
    if (entry?.isAhead) this.steps.tell();
    else if (entry) this.steps.add({ label: () => this.key, work: () => this.commit(value, entry) });
    this.show();
  }
}
