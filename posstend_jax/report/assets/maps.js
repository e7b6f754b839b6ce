// What the two maps share.

function tileLabel(path, label, fill) {
  const [x, y, side] = path.match(/\d+/g).map(Number);
  return svg("text", { x: x + side / 2, y: y + side / 2, fill }, label);
}

function mapFrame(name, nodes) {
  const [width, height] = data.map.size;
  const root = svg("svg", { viewBox: `-8 -8 ${width + 16} ${height + 16}`, role: "img", "aria-label": name });
  for (const node of nodes) root.append(node);
  return root;
}

const FINGER = 22; // pixels

// The shape under the pointer. A tap or click that misses takes the nearest within a finger's reach.
function shapeAt(map, { type, clientX: x, clientY: y }) {
  const under = document.elementFromPoint(x, y);
  if (under?.matches("path")) return under;
  if (type === "pointermove") return null;
  let [nearest, least] = [null, FINGER];
  for (const shape of map.querySelectorAll("path")) {
    const { left, right, top, bottom, width, height } = shape.getBoundingClientRect();
    // A large shape is easy to hit, and its box may cover its neighbours or the sea.
    if (Math.max(width, height) > 2 * FINGER) continue;
    const distance = Math.hypot(Math.max(left - x, 0, x - right), Math.max(top - y, 0, y - bottom));
    if (distance < least) [nearest, least] = [shape, distance];
  }
  return nearest;
}
