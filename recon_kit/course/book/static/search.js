// The search page lists the sections that hold every word. A hit opens at its first word.

function patternsOf(query) {
  const words = query.split(/\s+/).filter(Boolean);
  // A plural also finds its singular, and American spelling finds British.
  return words.map((word) =>
    word
      .replace(/[.*+?^${}()|[\]\\]/g, "\\$&")
      .replace(/(?<=\w{3}[^s])s$/, "s?")
      .replace(/i[sz](?=[ae])/, "i[sz]"),
  );
}

function markWords(element, patterns) {
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
  const texts = [];
  while (walker.nextNode()) texts.push(walker.currentNode);
  const any = new RegExp(`(${patterns.join("|")})`, "i");
  for (const text of texts.filter((each) => !each.parentElement.closest("style, svg"))) {
    const pieces = text.data.split(any);
    if (pieces.length === 1) continue;
    text.replaceWith(...pieces.map((piece, n) => (n % 2 ? make("mark", piece) : piece)));
  }
}

function make(tag, textContent) {
  return Object.assign(document.createElement(tag), { textContent });
}

function listHits(list, query) {
  const patterns = patternsOf(query);
  const words = patterns.map((pattern) => new RegExp(pattern, "gi"));
  const count = (text) => Math.min(...words.map((word) => text.match(word)?.length ?? 0));
  const hits = SECTIONS.filter((section) => count(section.text))
    .map((section) => ({ ...section, score: 10 * count(section.title) + count(section.text) }))
    .sort((one, other) => other.score - one.score);
  list.append(make("p", `Sections with “${query}”: ${hits.length}`));
  for (const { path, anchor, page, title, text } of hits) {
    const link = make("a", page === title ? page : `${page} › ${title}`);
    link.href = `${path}?find=${encodeURIComponent(query)}#${anchor}`;
    const start = Math.max(text.search(words[0]) - 90, 0);
    const excerpt = make("p", `${start ? "…" : ""}${text.slice(start, start + 240)}…`);
    markWords(excerpt, patterns);
    list.append(link, excerpt);
  }
}

function landOnWord(query) {
  const section = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  if (!section) return;
  markWords(section, patternsOf(query));
  const first = section.querySelector("mark");
  for (let outer = first; outer; outer = outer.parentElement) {
    if (outer.tagName === "DETAILS") outer.open = true;
    outer.uncover?.();
  }
  first?.scrollIntoView({ block: "center", behavior: "instant" });
}

window.addEventListener("load", () => {
  const asked = new URLSearchParams(location.search);
  const [query, find] = ["q", "find"].map((name) => asked.get(name)?.trim());
  const list = document.getElementById("search-results");
  if (list && query) {
    for (const field of document.querySelectorAll("input[name=q]")) field.value = query;
    listHits(list, query);
  }
  if (find) landOnWord(find);
});
