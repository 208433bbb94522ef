// Sliders swap pictures that were drawn beforehand, a prediction covers its answer, and a link
// unfolds what it leads to.

function framePath(slider, number) {
  return `${slider.dataset.frames}-${number}.webp`;
}

document.addEventListener("input", ({ target }) => {
  const slider = target.closest(".slider");
  if (!slider) return;
  let position = 0;
  let count = 1;
  for (const control of slider.querySelectorAll("input")) {
    const labels = JSON.parse(control.dataset.labels);
    control.nextElementSibling.textContent = labels[control.value];
    control.setAttribute("aria-valuetext", labels[control.value]);
    position = position * labels.length + Number(control.value);
    count *= labels.length;
  }
  slider.querySelector("img").src = slider.querySelector("a").href = framePath(slider, position);
  // Fetch the others at the first touch, so that later moves are immediate.
  slider.loaded ??= Array.from({ length: count }, (_, number) =>
    Object.assign(new Image(), { src: framePath(slider, number) }),
  );
});

// What follows a prediction, up to the next exercise or heading after the experiment's cell.
function answerTo(prediction) {
  const parts = [];
  const hasCell = () => parts.some((part) => part.matches(".cell"));
  let part = prediction;
  while (true) {
    while (!part.nextElementSibling && !hasCell() && part.parentElement.matches("section")) {
      part = part.parentElement;
    }
    part = part.nextElementSibling;
    while (part?.matches("section") && !hasCell()) part = part.firstElementChild;
    if (!part || part.matches("section") || /^Exercise \d/.test(part.textContent)) return parts;
    parts.push(part);
  }
}

function cover(prediction) {
  const following = answerTo(prediction);
  // Some predictions are answered by their reply alone, and no experiment follows.
  const parts = following.some((part) => part.querySelector(".cell_output")) ? following : [];
  const note = document.createElement("button");
  note.className = "cover";
  note.textContent = "The result appears when you have chosen. Or click here to show it now.";
  if (parts.length) prediction.after(note);
  const uncover = () => {
    note.remove();
    for (const part of parts) part.classList.remove("covered");
  };
  note.onclick = uncover;
  for (const part of parts) {
    part.classList.add("covered");
    part.uncover = uncover; // for a link or a search that lands in it
  }
  for (const button of prediction.querySelectorAll("button")) {
    button.onclick = () => {
      const right = button.dataset.right === "1";
      button.className = right ? "right" : "wrong";
      const verdict = right ? "✓ Correct." : "✗ Not quite.";
      prediction.querySelector("p").textContent = `${verdict} ${button.dataset.reply}`;
      uncover();
    };
  }
}

// On a phone, book.css shrinks the picture until the part that changes fits. Scroll to that part.
function showChanges(slider) {
  const [frame, image] = ["a", "img"].map((tag) => slider.querySelector(tag));
  const scroll = () => {
    frame.scrollLeft = slider.dataset.middle * image.clientWidth - frame.clientWidth / 2;
  };
  new ResizeObserver(scroll).observe(frame); // a covered picture has no width yet
}

// On a phone, book.css shows each row of verdicts as a card, for which its cells need labels.
function labelVerdicts(table) {
  const headings = [...table.querySelectorAll("thead th")].map((each) => each.textContent.trim());
  if (headings.length < 3 || !headings.some((text) => /^(verdict|answer)$/.test(text))) return;
  table.classList.add("verdicts");
  for (const cell of table.querySelectorAll("td")) {
    if (cell.textContent.trim()) cell.dataset.label = headings[cell.cellIndex];
  }
}

function linkTarget() {
  return document.getElementById(decodeURIComponent(location.hash.slice(1)));
}

function reveal(element, block) {
  for (let outer = element; outer; outer = outer.parentElement) outer.uncover?.();
  element.scrollIntoView({ block, behavior: "instant" });
}

function unfoldTarget() {
  const target = linkTarget();
  const folded = target?.matches("#cell-to-copy")
    ? target.nextElementSibling.querySelector("details")
    : target?.querySelector(":scope > .recorded details");
  if (!folded) return;
  folded.open = true;
  reveal(target, "start");
}

document.addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll(".prediction").forEach(cover);
  document.querySelectorAll(".slider").forEach(showChanges);
  document.querySelectorAll("article table:not(.recorded *)").forEach(labelVerdicts);
  unfoldTarget();
});
window.addEventListener("hashchange", unfoldTarget);
