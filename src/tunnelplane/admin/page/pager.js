// A list that the gateway pages and filters, with its buttons and its filter's field.

import { count } from "./words.js";

const PAGE_ROWS = 50;
const TYPING_MS = 200;

export class Pager {
  // The `after` of each page up to the one asked for.
  #cursors = [""];
  // That of the page after the one shown. It is null until the page asked for has come.
  #following = null;
  // Presses of Next that came before that.
  #waiting = 0;
  #turned = false;

  // `name` is the API's list and the table's id. `onChange` must ask for the list again.
  constructor(name, onChange) {
    this.name = name;
    this.section = document.getElementById(name).closest("section");
    this.onChange = onChange;
    this.part(".next").addEventListener("click", () => this.#next());
    this.part(".previous").addEventListener("click", () => this.#previous());
    let typing;
    this.part("input").addEventListener("input", () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.#turn([""]), TYPING_MS);
    });
  }

  part(selector) {
    return this.section.querySelector(selector);
  }

  get filter() {
    return this.part("input").value.trim();
  }

  get path() {
    const query = { limit: PAGE_ROWS, after: this.#cursors.at(-1), filter: this.filter };
    return `${this.name}?${new URLSearchParams(query)}`;
  }

  reset() {
    this.#cursors = [""];
    this.#waiting = 0;
    this.part("input").value = "";
  }

  // Take a reply. If it is not the page to show, another is asked for and the result is false.
  take({ items, next, offset, total }) {
    this.#following = next;
    const waiting = this.#waiting;
    if (!items.length && this.#cursors.length > 1) {
      this.#turn(this.#cursors.slice(0, -1));
      return false;
    }
    if (waiting && next) {
      this.#turn([...this.#cursors, next], waiting - 1);
      return false;
    }
    this.#waiting = 0;
    if (!offset) this.#cursors = [""];
    const range = `${count(offset + 1)}–${count(offset + items.length)} of ${count(total)}`;
    this.part(".shown").textContent = items.length ? range : "";
    // A button that was really disabled would lose the focus.
    this.part(".previous").ariaDisabled = String(!offset);
    this.part(".next").ariaDisabled = String(!next);
    const buttons = this.part(".buttons");
    buttons.hidden = !offset && !next && !buttons.contains(document.activeElement);
    if (this.#turned) {
      this.#turned = false;
      this.part(".scroll").scrollTop = 0;
      if (this.section.getBoundingClientRect().top < 0) this.section.scrollIntoView();
    }
    return true;
  }

  #next() {
    if (this.#following === null) this.#waiting++;
    else if (this.#following) this.#turn([...this.#cursors, this.#following]);
  }

  #previous() {
    if (this.#waiting) this.#waiting--;
    else if (this.#cursors.length > 1) this.#turn(this.#cursors.slice(0, -1));
  }

  #turn(cursors, waiting = 0) {
    this.#cursors = cursors;
    this.#following = null;
    this.#waiting = waiting;
    this.#turned = true;
    this.onChange();
  }
}
