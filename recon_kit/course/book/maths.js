// Runs while the book is built, after MathJax's own files. The pages get finished SVG.
const parts = MathJax._;
const adaptor = parts.adaptors.liteAdaptor.liteAdaptor();
parts.handlers.html_ts.RegisterHTMLHandler(adaptor);
const page = parts.mathjax.mathjax.document("", {
  InputJax: new parts.input.tex_ts.TeX({
    packages: ["base", "ams", "boldsymbol"],
    formatError(_, error) {
      throw new Error(error.message);
    },
  }),
  OutputJax: new parts.output.svg_ts.SVG({
    font: new parts.output.svg.fonts.tex_ts.TeXFont(),
    fontCache: "none",
  }),
});

function typeset(tex, display) {
  const svg = adaptor.firstChild(page.convert(tex, { display }));
  const width = adaptor.getAttribute(svg, "width");
  // On a narrow screen a long equation shrinks, but only so far. Then it scrolls.
  if (display && width.endsWith("ex")) {
    adaptor.setStyle(svg, "min-width", `${0.55 * parseFloat(width)}ex`);
  }
  return adaptor.outerHTML(svg);
}
