/// A bar chart in SVG. Each row is a case, our nanoseconds and the peer's.
pub(crate) fn draw(rows: &[(&str, f64, f64)]) -> String {
    let longest = rows.iter().map(|(_, ours, peer)| ours.max(*peer)).fold(1.0, f64::max);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='16' y='26' font-weight='bold'>Time added to a request (shorter is better)</text>\n",
        50 + 60 * rows.len()
    );
    for (index, (case, ours, peer)) in rows.iter().enumerate() {
        let top = 46 + 60 * index;
        svg += &format!("<text x='16' y='{}'>{case}</text>\n", top + 26);
        for (y, time, colour, name) in [
            (top, ours, "#1f6fb2", "tower-idempotency"),
            (top + 22, peer, "#9aa3ab", "idempotent 2.0.0"),
        ] {
            let width = time.max(0.0) / longest * 420.0;
            svg += &format!(
                "<rect x='110' y='{y}' width='{width:.0}' height='20' fill='{colour}'/>\
                 <text x='{:.0}' y='{}'>{:.2} µs, {name}</text>\n",
                width + 116.0,
                y + 15,
                time / 1000.0,
            );
        }
    }
    svg + "</svg>\n"
}
