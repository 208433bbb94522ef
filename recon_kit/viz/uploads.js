// A button that sends files to the kernel in pieces. One message may hold 10 MB in JupyterLab,
// and about 1 MB on Colab.
const PIECE = 512 * 1024;

function render({ model, el }) {
  const input = Object.assign(document.createElement("input"), { type: "file", multiple: true });
  const button = document.createElement("button");
  button.className = "jupyter-button mod-primary";
  button.textContent = "Upload files";
  button.onclick = () => input.click();
  el.append(button);

  let answered = () => {};
  model.on("msg:custom", (reply) => answered(reply.ok));
  const send = (content, buffers) =>
    new Promise((resolve) => {
      answered = resolve;
      model.send(content, undefined, buffers);
    });

  async function sendAll(files) {
    const names = files.map((file) => file.name);
    const total = files.reduce((sum, file) => sum + file.size, 0) || 1;
    let sent = 0;
    if (!(await send({ step: "begin", names }))) return;
    for (const file of files) {
      for (let at = 0; at === 0 || at < file.size; at += PIECE) {
        const piece = await file.slice(at, at + PIECE).arrayBuffer();
        if (!(await send({ step: "piece", name: file.name }, [piece]))) return;
        sent += piece.byteLength;
        button.textContent = `Sent ${Math.floor((100 * sent) / total)}%`;
      }
    }
    await send({ step: "end" });
  }

  input.onchange = async () => {
    const files = [...input.files];
    input.value = ""; // so that the same file can be chosen again
    button.disabled = true;
    try {
      if (files.length) await sendAll(files);
    } finally {
      button.disabled = false;
      button.textContent = "Upload files";
    }
  };
}

export default { render };
