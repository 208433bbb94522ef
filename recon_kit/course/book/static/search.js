// The search page lists the sections that hold a phrase, or else all of its words.
// A hit opens at the place where it was found.
const NOT_SEARCHED = "details, .prediction, .recorded, .headerlink, .ways, style, svg";
const APOSTROPHES = /['‘’ʼ`´′]/g;
const GAP = /[\s‐‑–-]+/;

// Each list of expressions is one reading of the query: the whole phrase, and then its words.
function readingsOf(query) {
  const words = query.replace(/["“”„]/g, " ").split(GAP).filter(Boolean);
  // A plural also finds its singular, and American spelling finds British.
  const patterns = words.map((word) =>
    word
      .replace(/[.*+?^${}()|[\]\\]/g, "\\$&")
      .replace(/(?<=\w{3}[^\Ws])s$/, "s?")
      .replace(/i[sz](?=[ae])/, "i[sz]")
      .replace(APOSTROPHES, APOSTROPHES.source),
  );
  const atWordStart = (pattern) => new RegExp(`(?<![\\p{L}\\p{N}])${pattern}`, "giu");
  return words.length ? [[patterns.join(GAP.source)], patterns].map((p) => p.map(atWordStart)) : [];
}

function count(reading, text) {
  return Math.min(...reading.map((expression) => text.match(expression)?.length ?? 0));
}

// A phrase may run through several nodes, as when one of its words is bold.
function mark(element, readings) {
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
  const starts = new Map();
  let whole = "";
  let lastBlock = null;
  while (walker.nextNode()) {
    const { currentNode: node } = walker;
    const { parentElement: parent } = node;
    const isInSubsection = element.matches("section") && parent.closest("section") !== element;
    if (parent.closest(NOT_SEARCHED) || isInSubsection) continue;
    const block = parent.closest("td, th");
    if (block !== lastBlock) whole += " ";
    lastBlock = block;
    starts.set(node, whole.length);
    whole += node.data;
  }
  const reading = readings.find((each) => count(each, whole)) ?? readings.at(-1);
  const found = reading.flatMap((expression) => [...whole.matchAll(expression)]);
  for (const { index, 0: phrase } of found.sort((one, other) => other.index - one.index)) {
    for (const [node, start] of starts) {
      const from = Math.max(index - start, 0);
      const to = Math.min(index + phrase.length - start, node.length);
      if (from >= to) continue;
      const range = new Range();
      range.setStart(node, from);
      range.setEnd(node, to);
      range.surroundContents(document.createElement("mark"));
    }
  }
}

function make(tag, textContent) {
  return Object.assign(document.createElement(tag), { textContent });
}

function listHits(list, query, readings) {
  const holds = (reading) => SECTIONS.filter((section) => count(reading, section.text));
  const reading = readings.find((each) => holds(each).length) ?? readings[0];
  const score = ({ title, text }) => 10 * count(reading, title) + count(reading, text);
  const hits = holds(reading).sort((one, other) => score(other) - score(one));
  const what = reading === readings[0] ? "" : "all the words of ";
  list.append(make("p", `Sections with ${what}“${query}”: ${hits.length}`));
  for (const { path, anchor, page, title, text } of hits) {
    const link = make("a", page === title ? page : `${page} › ${title}`);
    link.href = `${path}?find=${encodeURIComponent(query)}#${anchor}`;
    const start = Math.max(text.search(reading[0]) - 90, 0);
    const excerpt = make("p", `${start ? "…" : ""}${text.slice(start, start + 240)}…`);
    mark(excerpt, [reading]);
    list.append(link, excerpt);
  }
}

window.addEventListener("load", () => {
  const asked = new URLSearchParams(location.search);
  const query = asked.get("q") ?? asked.get("find") ?? "";
  const readings = readingsOf(query);
  if (!readings.length) return;
  const list = document.getElementById("search-results");
  if (list) {
    for (const field of document.querySelectorAll("input[name=q]")) field.value = query;
    listHits(list, query, readings);
  } else if (linkTarget()) {
    mark(linkTarget(), readings);
    reveal(linkTarget().querySelector("mark") ?? linkTarget(), "center");
  }
});
