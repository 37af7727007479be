const words = document.getElementById("words");
const onlyFilled = document.getElementById("only-filled");
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const rows = [...document.querySelectorAll("#filled tbody tr")].map((row) => ({
  row,
  labels: plain([...row.querySelectorAll("th")].map((cell) => cell.textContent).join(" ")),
  isFilled: row.querySelector(".estimated, .determined, .extrapolated") !== null,
}));

function filter() {
  const wanted = plain(words.value).split(/\s+/);
  let shown = 0;
  for (const { row, labels, isFilled } of rows) {
    row.hidden = !wanted.every((word) => labels.includes(word)) || (onlyFilled.checked && !isFilled);
    shown += !row.hidden;
  }
  const count = (number) => number.toLocaleString("en");
  document.getElementById("matches").textContent =
    `${count(shown)} of the ${count(rows.length)} rows on this page`;
}

words.addEventListener("input", filter);
onlyFilled.addEventListener("change", filter);
document.getElementById("filter").hidden = false;
filter();
