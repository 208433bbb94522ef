// When a control is touched, ask the kernel for a sign of life, and say what to do without one.
// JupyterLab leaves the controls in place after a restart, a crash or a shutdown.
const PATIENCE = 2000; // milliseconds
const ADVICE =
  "<b>Python does not answer.</b> If a cell is running, wait for it. If the kernel was restarted" +
  " or has stopped, run the notebook again from the top down to this cell.";

function render({ model, el }) {
  const note = Object.assign(document.createElement("p"), { role: "status", hidden: true });
  note.innerHTML = ADVICE;
  note.style = "padding: 0.5em; border-left: 4px solid #E69F00; background: #E69F0020";
  el.append(note);

  let timer = null;
  model.on("msg:custom", () => {
    clearTimeout(timer);
    timer = null;
    note.hidden = true;
  });
  function ask({ target }) {
    if (timer || !el.closest(".watched")?.contains(target)) return;
    timer = setTimeout(() => (note.hidden = false), PATIENCE);
    model.send({});
  }
  const listening = new AbortController();
  for (const kind of ["pointerdown", "keydown"]) {
    document.addEventListener(kind, ask, { capture: true, signal: listening.signal });
  }
  return () => listening.abort();
}

export default { render };
