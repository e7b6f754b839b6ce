// What the filter and the search keep. Letter case, accents and punctuation are ignored.

// "Saint-Étienne" becomes " saint etienne ", so that a space marks each end of a word.
function spaced(text) {
  const bare = text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
  return ` ${bare.replace(/[^\p{L}\p{M}\p{N}]+/gu, " ").trim()} `;
}

// A test of whether a row's labels hold all of `query`. Words that follow one another in one of the
// `known` labels must do so in the row, so "Ward D" does not keep "Ward G3, Diphtheria".
function search(query, known) {
  const typed = query.split(/[\s,]+/).filter((word) => spaced(word).trim());
  if (!typed.length) return () => true;
  const all = known.map(spaced).join("\n");
  const lastIsWhole = /[\s,]$/.test(query);
  const phrases = [];
  for (let start = 0, end; start < typed.length; start = end) {
    const words = () => spaced(typed.slice(start, end).join(" "));
    for (end = typed.length; end > start + 1 && !all.includes(words().trimEnd()); ) end--;
    const [whole, beginning, part] = [words(), words().trimEnd(), words().trim()];
    // A long word may be the middle of one, and some scripts put no spaces between words.
    const forms = [beginning, ...(/^[a-z0-9]{1,2}$/.test(part) ? [] : [part])];
    if (end < typed.length || lastIsWhole) forms.unshift(whole);
    phrases.push(forms.find((form) => all.includes(form)) ?? beginning);
  }
  return (...labels) => {
    const text = labels.map(spaced).join("\n");
    return phrases.every((phrase) => text.includes(phrase));
  };
}
