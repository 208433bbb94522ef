// Sliders swap pictures that were drawn beforehand, and predictions answer a click.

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
  slider.querySelector("img").src = framePath(slider, position);
  // Fetch the others at the first touch, so that later moves are immediate.
  slider.loaded ??= Array.from({ length: count }, (_, number) =>
    Object.assign(new Image(), { src: framePath(slider, number) }),
  );
});

document.addEventListener("click", ({ target }) => {
  if (!target.matches(".prediction button")) return;
  const right = target.dataset.right === "1";
  target.className = right ? "right" : "wrong";
  const verdict = right ? "✓ Correct." : "✗ Not quite.";
  target.parentElement.querySelector("p").textContent = `${verdict} ${target.dataset.reply}`;
});
