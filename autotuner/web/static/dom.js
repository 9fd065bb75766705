// Whatever comes from the tuner enters the page as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Shows a notice in a mood, or hides it if there is no text.
export function notice(id, text, mood) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text, className: `notice ${mood}` });
}
