// Sorts and pages the table of calls, and carries the reader's view over a reload.
"use strict";
(() => {
  const key = "blackbox-report " + location.pathname;
  const view = { title: null, column: null, descending: false, page: 0, open: [], panes: {}, top: 0 };
  try {
    Object.assign(view, JSON.parse(sessionStorage.getItem(key)));
  } catch {
    // Without storage, each load starts afresh.
  }

  function unpack({ type, data, labels }) {
    const text = atob(data);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const Values = { u1: Uint8Array, f4: Float32Array, f8: Float64Array }[type];
    return { values: new Values(bytes.buffer), labels };
  }

  // The same text as `shown` in markup.py gives.
  function shown(value, digits) {
    if (Number.isNaN(value)) return "–";
    if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
    if (Number.isInteger(value) && Math.abs(value) < 1e12) return String(value);
    const [mantissa, exponent] = value.toExponential(digits - 1).split("e");
    if (exponent >= -4 && exponent < digits) return String(Number(value.toPrecision(digits)));
    return `${Number(mantissa)}e${exponent[0]}${exponent.slice(1).padStart(2, "0")}`;
  }

  function setUpCalls(table) {
    const { settings, columns: packed } = JSON.parse(document.getElementById("calls-data").text);
    const columns = packed.map(unpack);
    const [indices, statuses] = columns;
    const headers = [...table.tHead.rows[0].cells];
    const count = indices.values.length;
    const lastPage = Math.ceil(count / settings.pageSize) - 1;
    const best = new Set(settings.best);
    const order = Array.from(indices.values.keys());
    const nav = document.getElementById("pages");
    const moves = {
      First: () => 0,
      Previous: () => Math.max(view.page - 1, 0),
      Next: () => Math.min(view.page + 1, lastPage),
      Last: () => lastPage,
    };
    const buttons = Object.entries(lastPage ? moves : {}).map(([name, target]) => {
      const button = nav.appendChild(document.createElement("button"));
      button.textContent = name;
      button.addEventListener("click", () => turnTo(target()));
      return { button, target };
    });

    // Missing values come last in either direction, and equal ones in the order of their calls.
    function sort() {
      const { values, labels } = columns[view.column];
      const sign = view.descending ? -1 : 1;
      const isMissing = (i) => (labels ? !labels[values[i]] : Number.isNaN(values[i]));
      order.sort((a, b) => isMissing(a) - isMissing(b) || sign * (values[a] - values[b]) || a - b);
      headers.forEach((header) => header.removeAttribute("aria-sort"));
      headers[view.column].setAttribute("aria-sort", view.descending ? "descending" : "ascending");
    }

    function draw() {
      const first = view.page * settings.pageSize;
      const rows = order.slice(first, first + settings.pageSize).map((i) => {
        const row = document.createElement("tr");
        row.className = best.has(indices.values[i]) ? "best" : statuses.labels[statuses.values[i]];
        for (const { values, labels } of columns) {
          const cell = row.appendChild(document.createElement("td"));
          cell.textContent = labels ? labels[values[i]] : shown(values[i], settings.digits);
          if (labels) Object.assign(cell, { className: "text", title: cell.textContent });
        }
        return row;
      });
      table.tBodies[0].replaceChildren(...rows);
      nav.firstChild.textContent = `${first + 1} to ${first + rows.length} of ${count}`;
      for (const { button, target } of buttons) button.disabled = target() === view.page;
    }

    function turnTo(page) {
      view.page = page;
      draw();
      table.parentElement.scrollTop = 0;
    }

    headers.forEach((header, column) =>
      header.addEventListener("click", () => {
        view.descending = view.column === column && !view.descending;
        Object.assign(view, { column, title: header.textContent });
        sort();
        turnTo(0);
      }),
    );

    // A new flowsheet brings new columns, so the sorted one may have moved.
    if (headers[view.column]?.textContent !== view.title) {
      view.column = headers.findIndex((header) => header.textContent === view.title);
    }
    if (view.column >= 0) sort();
    view.page = Math.min(view.page, lastPage);
    draw();
  }

  const table = document.getElementById("calls");
  if (table) setUpCalls(table);

  // Sections come and grow during a run, so places are kept by the sections' titles.
  const sections = [...document.querySelectorAll("section")];
  const titleOf = (section) => section.firstChild.textContent;
  const paneOf = (section) => section.querySelector(".scroll");
  history.scrollRestoration = "manual";
  for (const id of view.open) document.getElementById(id)?.setAttribute("open", "");
  for (const section of sections) paneOf(section)?.scrollTo(...(view.panes[titleOf(section)] ?? [0, 0]));
  const anchor = sections.find((section) => titleOf(section) === view.anchor);
  scrollTo(0, anchor ? anchor.offsetTop + view.offset : view.top);

  addEventListener("pagehide", () => {
    const middle = scrollY + innerHeight / 2;
    const read = scrollY ? sections.findLast((section) => section.offsetTop <= middle) : undefined;
    view.top = scrollY;
    view.anchor = read && titleOf(read);
    view.offset = read && scrollY - read.offsetTop;
    view.open = [...document.querySelectorAll("details[open]")].map((details) => details.id);
    for (const section of sections.filter(paneOf)) {
      view.panes[titleOf(section)] = [paneOf(section).scrollLeft, paneOf(section).scrollTop];
    }
    try {
      sessionStorage.setItem(key, JSON.stringify(view));
    } catch {
      // As above.
    }
  });
})();
